package cli

import (
	"github.com/spf13/cobra"

	"github.com/mtss-oci/mtss-oci/internal/report"
	"github.com/mtss-oci/mtss-oci/internal/signature"
)

func paramsCommand(a *app) *cobra.Command {
	shape := report.Shape{Tolerance: signature.Defaults().Tolerance}
	command := &cobra.Command{
		Use:   "params --blocks N [--tolerance D]",
		Short: "Show the rows and signature sizes for so many blocks",
		Long: `Show the cover-free family that locates D changes among N blocks, and the size of
each scheme's signature beside a signed list with a hash for every block. The
sizes are those of the bare schemes, without claims, names or listings.`,
		Example: `  mtss-oci params --blocks 10000 --tolerance 16
  mtss-oci params --blocks 1073741824 --tolerance 4 --block-size 1 --signature-size 256`,
		Args: arguments(),
	}
	flags := command.Flags()
	flags.IntVar(&shape.Blocks, "blocks", 0, "sign `N` blocks")
	flags.IntVar(&shape.Tolerance, "tolerance", shape.Tolerance, "locate up to `D` changed blocks")
	flags.IntVar(&shape.BlockSize, "block-size", 1, "the `BYTES` of a block, which only Scheme E depends on")
	flags.IntVar(&shape.SignatureSize, "signature-size", 72, "the `BYTES` of the key's own signature: 72 for ECDSA P-256, 256 for RSA-2048")
	output := addOutput(command)
	command.MarkFlagsOneRequired("blocks")
	command.RunE = func(*cobra.Command, []string) error {
		params, err := report.ParamsFor(shape)
		switch {
		case err != nil:
			return misuse(err)
		case output.format == formatJSON:
			return printJSON(a, params)
		}
		return a.print(params.Text())
	}
	return command
}
