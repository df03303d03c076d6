package mtss_test

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
	"log"
	"os"
	"strings"

	"github.com/mtss-oci/mtss-oci/pkg/mtss"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func block(name, content string) mtss.Block {
	return mtss.Block{Name: name, Sum: sha256.Sum256([]byte(content))}
}

func Example() {
	public, private, err := ed25519.GenerateKey(nil)
	check(err)
	blocks := []mtss.Block{block("user", "app"), block("log", "info"), block("port", "8080")}
	table, err := mtss.NewTable(blocks, 1)
	check(err)
	signature, err := mtss.Sign(mtss.NewSigner(private), "example settings", mtss.Statement{Table: table})
	check(err)

	blocks[1] = block("log", "debug")

	verifier, err := mtss.NewVerifier(public)
	check(err)
	statement, err := mtss.Verify(verifier, "example settings", signature)
	check(err)
	location, err := statement.Table.Locate(blocks, nil)
	check(err)
	fmt.Println(statement.Accepts(location), location.Suspects)
	// Output: true [1]
}

func ExampleCorrector() {
	ctx := context.Background()
	table, err := mtss.NewStreamTable(ctx, strings.NewReader("pay 100 to Alice"), 16, 1, 2)
	check(err)

	damaged := strings.NewReader("pay 990 to Alice")
	location, err := table.LocateStream(ctx, damaged, damaged.Size(), nil)
	check(err)
	corrector, err := table.StreamCorrector(ctx, damaged, damaged.Size(), nil, location)
	check(err)
	correction, err := corrector.Correct(ctx, mtss.SearchOptions{})
	check(err)
	check(table.Restore(ctx, os.Stdout, damaged, damaged.Size(), nil, correction.Blocks))
	// Output: pay 100 to Alice
}

func ExampleTable_Redact() {
	blocks := []mtss.Block{block("name", "Bob"), block("born", "1999"), block("grade", "A")}
	table, openings, err := mtss.NewRedactableTable(blocks, 1)
	check(err)

	openings, err = table.Redact(openings, []int{1})
	check(err)
	blocks[1] = mtss.Block{Absent: true}

	location, err := table.Locate(blocks, openings)
	check(err)
	fmt.Println(location.Suspects, openings.Redacted())
	// Output: [1] [1]
}
