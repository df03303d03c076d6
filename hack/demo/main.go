// Command demo signs an image, derives several from it, and shows which of them
// the webhook admits, and why. It fails if a verdict is not the expected one.
//
//	go run ./hack/demo                   # the webhook's handler, with no cluster
//	go run ./hack/demo -cluster [-stay]  # through a real API server
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/mtss-oci/mtss-oci/internal/store/storetest"
)

// A verdict is what became of a Pod: the image that it runs, or why it was denied.
type verdict struct {
	admitted bool
	text     string
}

// An admitter asks for a Pod with one container.
type admitter func(ctx context.Context, name, image string) (verdict, error)

func main() {
	inCluster := flag.Bool("cluster", false, "go through a real kube-apiserver")
	stay := flag.Bool("stay", false, "with -cluster, keep it running until Ctrl-C")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Stdout, *inCluster || *stay, *stay)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, out io.Writer, inCluster, stay bool) error {
	registry := storetest.New(storetest.Options{})
	defer registry.Close()
	s := &story{out: out, repository: registry.Host + "/vendor/app"}
	if err := s.publish(ctx); err != nil {
		return err
	}
	s.say("The vendor signed %s:1.0, once. This is the cluster's policy:\n\n%s\n", s.repository, indent(s.policy))
	if inCluster {
		return s.tellInCluster(ctx, stay)
	}
	admit, err := s.handler(ctx)
	if err != nil {
		return err
	}
	return s.tell(ctx, admit)
}

func (s *story) tell(ctx context.Context, admit admitter) error {
	var wrong []error
	for _, c := range chapters() {
		got, err := admit(ctx, c.tag, s.repository+":"+c.tag)
		if err != nil {
			return err
		}
		word := "DENIED  "
		if got.admitted {
			word = "ADMITTED"
		}
		s.say("%s app:%s, %s\n%s\n", word, c.tag, c.summary, indent(got.text))
		if got.admitted != c.admitted || !strings.Contains(got.text, c.mentions) {
			wrong = append(wrong, fmt.Errorf("app:%s should have admitted=%t and mention %q", c.tag, c.admitted, c.mentions))
		}
	}
	return errors.Join(wrong...)
}

func (s *story) say(format string, values ...any) { _, _ = fmt.Fprintf(s.out, format+"\n", values...) }

func indent(lines string) string {
	return "    " + strings.ReplaceAll(strings.TrimSpace(lines), "\n", "\n    ")
}
