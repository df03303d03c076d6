package cli

import "github.com/spf13/cobra"

func policyCommand(*app) *cobra.Command {
	return &cobra.Command{Use: "policy", Short: "Write and try policies without a cluster"}
}
