// Command mtss-oci signs container images so that the signature survives change,
// and verifies what changed.
package main

import (
	"context"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"syscall"

	"github.com/mtss-oci/mtss-oci/internal/cli"
)

func main() {
	postponeCollection()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// After the first signal has asked for a clean stop, a second one kills.
	context.AfterFunc(ctx, stop)
	os.Exit(cli.Run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}

// postponeCollection lets the heap grow ninefold before the first garbage
// collection. Most commands end before that, and later ones come as usual.
func postponeCollection() {
	if _, chosen := os.LookupEnv("GOGC"); !chosen {
		runtime.AddCleanup(new([64]byte), func(usual int) { debug.SetGCPercent(usual) }, debug.SetGCPercent(800))
	}
}
