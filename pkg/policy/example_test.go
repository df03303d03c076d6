package policy_test

import (
	"fmt"
	"log"

	"github.com/mtss-oci/mtss-oci/pkg/layers"
	"github.com/mtss-oci/mtss-oci/pkg/policy"
)

func Example() {
	p, err := policy.Compile(policy.Spec{
		Images:  []string{"registry.example.com/vendor/**"},
		Signers: []policy.Signer{{Name: "vendor", SecretRef: &policy.SecretRef{Name: "vendor-key", Namespace: "keys"}}},
		Allow:   []policy.Rule{{Name: "site-config", Blocks: []string{"env:LOG_*", "file:/etc/app/**"}}},
	})
	if err != nil {
		log.Fatal(err)
	}
	changes := []layers.Change{
		{Block: "env:LOG_LEVEL", Operation: layers.Modify, Value: "debug"},
		{Block: "file:/etc/app/hook.sh", Operation: layers.Add, Executable: true},
		{Block: "file:/usr/bin/app", Operation: layers.Modify, Executable: true},
	}
	verdict := p.Decide(policy.Facts{Changes: changes})
	fmt.Println(verdict.Reason)
	for i, ruling := range verdict.Rulings {
		fmt.Printf("%s: %s%s\n", changes[i].Block, ruling.Rule, ruling.Reason)
	}
	// Output:
	// 2 of 3 changes are not allowed
	// env:LOG_LEVEL: site-config
	// file:/etc/app/hook.sh: rule "site-config" needs permit: [Executable]
	// file:/usr/bin/app: no rule covers it
}
