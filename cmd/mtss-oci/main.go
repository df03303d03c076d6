// Command mtss-oci signs container images so that the signature survives change,
// and verifies what changed.
package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/mtss-oci/mtss-oci/internal/cli"
	_ "github.com/mtss-oci/mtss-oci/internal/cli/lategc"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	// After the first signal has asked for a clean stop, a second one kills.
	context.AfterFunc(ctx, stop)
	os.Exit(cli.Run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}
