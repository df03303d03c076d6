package mtss

import (
	"bytes"
	"testing"
)

func wantSameEncoding(t *testing.T, data, again []byte) {
	if !bytes.Equal(data, again) {
		t.Errorf("%x was accepted, but its encoding is %x", data, again)
	}
}

func FuzzParseTable(f *testing.F) {
	for _, name := range []string{"empty", "identity", "sperner", "skolem", "gf8", "stream-3", "stream-100", "redactable"} {
		f.Add(readGolden("table-" + name))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		table, err := ParseTable(data)
		if err != nil {
			return
		}
		wantSameEncoding(t, data, must(table.MarshalBinary()))
		if table.Len() == 0 || table.Len() > 20_000 {
			return
		}
		loc, err := locateBytes(table, bytes.Repeat([]byte("unsigned"), 50), nil)
		if table.BlockSize() == 0 {
			loc, err = table.Locate(make([]Block, table.Len()), nil)
		}
		if err == nil && loc.Intact() {
			t.Error("a message that was never signed is intact")
		}
	})
}

func FuzzParseOpenings(f *testing.F) {
	f.Add(readGolden("openings-redacted"))
	table, blocks := must(ParseTable(readGolden("table-redactable"))), without(numberedBlocks(12), 7)
	f.Fuzz(func(t *testing.T, data []byte) {
		if openings, err := ParseOpenings(data); err == nil {
			wantSameEncoding(t, data, must(openings.MarshalBinary()))
			if loc, err := table.Locate(blocks, openings); err == nil && loc.Intact() {
				t.Error("the openings hide a removal")
			}
		}
	})
}

func FuzzParseParity(f *testing.F) {
	f.Add(readGolden("parity-stream"))
	f.Add(must(parityOf([][]byte{content(1), content(234)}, 2).MarshalBinary()))
	f.Fuzz(func(t *testing.T, data []byte) {
		if parity, err := ParseParity(data); err == nil {
			wantSameEncoding(t, data, must(parity.MarshalBinary()))
			if blocks, err := parity.Rebuild(parity.Builder()); err == nil && len(blocks) != parity.Len() {
				t.Errorf("rebuilt %d of %d blocks", len(blocks), parity.Len())
			}
		}
	})
}

// Accepting any classical signature lets the fuzzer reach what lies behind it.
func FuzzVerify(f *testing.F) {
	f.Add(readGolden("signature"))
	f.Fuzz(func(t *testing.T, data []byte) {
		var classical []byte
		lenient := keyVerifier(func(_, signature []byte) bool { classical = signature; return true })
		if statement, err := Verify(lenient, "", data); err == nil {
			wantSameEncoding(t, data, must(Sign(signerFunc(func([]byte) ([]byte, error) { return classical, nil }), "", *statement)))
		}
	})
}

func FuzzVerifyCoded(f *testing.F) {
	f.Add(flip(goldenStream(30), 4, 2), readGolden("signature-coded"))
	_, verifier := fixedKey(1)
	f.Fuzz(func(t *testing.T, message, signature []byte) {
		if signed, changed, err := VerifyCoded(verifier, "example", message, signature); err == nil && (!bytes.Equal(signed, goldenStream(30)) || len(changed) > 2) {
			t.Errorf("accepted %x with changes %v", signed, changed)
		}
	})
}
