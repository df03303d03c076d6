// Package lategc, when imported, postpones the first garbage collection until the
// heap has 32 MiB. Most commands end before that, and later ones come as usual.
// It is a package of its own so that it runs before the cloud SDKs initialise.
package lategc

import (
	"os"
	"runtime"
	"runtime/debug"
)

func init() {
	if _, chosen := os.LookupEnv("GOGC"); !chosen {
		runtime.AddCleanup(new([64]byte), func(usual int) { debug.SetGCPercent(usual) }, debug.SetGCPercent(800))
	}
}
