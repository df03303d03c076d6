// This program is built as a module of its own. It signs blocks, changes one at a
// time, locates it, and asks a policy.
package main

import (
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
	"log"
	"slices"

	"github.com/mtss-oci/mtss-oci/pkg/layers"
	"github.com/mtss-oci/mtss-oci/pkg/mtss"
	"github.com/mtss-oci/mtss-oci/pkg/policy"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	blocks := []mtss.Block{
		{Name: "env:LOG_LEVEL", Sum: sha256.Sum256([]byte("info"))},
		{Name: "config:User", Sum: sha256.Sum256([]byte("1000"))},
	}
	signature := must(mtss.Sign(mtss.NewSigner(key), "example", mtss.Statement{Table: must(mtss.NewTable(blocks, 1))}))

	statement := must(mtss.Verify(must(mtss.NewVerifier(key.Public())), "example", signature))
	rules := must(policy.Compile(policy.Spec{
		Images: []string{"**"}, Signers: []policy.Signer{{PublicKey: "checked above"}}, Allow: []policy.Rule{{Blocks: []string{"env:LOG_*"}}},
	}))
	for n := range blocks {
		changed := slices.Clone(blocks)
		changed[n].Sum = sha256.Sum256([]byte("something else"))
		for _, suspect := range must(statement.Table.Locate(changed, nil)).Suspects {
			change := layers.Change{Block: blocks[suspect].Name, Operation: layers.Modify}
			fmt.Printf("%s allowed=%t\n", change.Block, rules.Decide(policy.Facts{Changes: []layers.Change{change}}).Allowed)
		}
	}
}
