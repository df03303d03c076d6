// Command webhook is the Kubernetes admission webhook of mtss-oci.
package main

import (
	"os"

	"sigs.k8s.io/controller-runtime/pkg/manager/signals"

	"github.com/mtss-oci/mtss-oci/internal/webhook"
)

func main() {
	os.Exit(webhook.Main(signals.SetupSignalHandler(), os.Args[1:]))
}
