package mtss

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"slices"
	"testing"

	"github.com/cloudflare/circl/sign/mldsa/mldsa65"
)

type signerFunc func([]byte) ([]byte, error)

func (f signerFunc) Sign(message []byte) ([]byte, error) { return f(message) }

func TestSignsOnceWithEveryKindOfKey(t *testing.T) {
	public, private := mldsa65.NewKeyFromSeed(new([mldsa65.SeedSize]byte))
	pairs := map[Signer]Verifier{
		NewSigner(private): keyVerifier(func(message, signature []byte) bool { return mldsa65.Verify(public, message, nil, signature) }),
	}
	for _, key := range []crypto.Signer{must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), must(rsa.GenerateKey(rand.Reader, 2048))} {
		pairs[NewSigner(key)] = must(NewVerifier(key.Public()))
	}
	blocks := numberedBlocks(100)
	table, openings := redactable(blocks, 2)
	_, stranger := fixedKey(9)
	for signer, verifier := range pairs {
		calls := 0
		counted := signerFunc(func(message []byte) ([]byte, error) { calls++; return signer.Sign(message) })
		signature := must(Sign(counted, "test", Statement{Table: table}))
		statement := must(Verify(verifier, "test", signature))
		if loc := must(statement.Table.Locate(without(blocks, 3), redact(table, openings, 3))); calls != 1 || !statement.Accepts(loc) {
			t.Errorf("%d calls, located %+v", calls, loc)
		}
		wantError(t, "another context", errorOf(Verify(verifier, "other", signature)), ErrInvalidSignature)
		wantError(t, "another key", errorOf(Verify(stranger, "test", signature)), ErrInvalidSignature)
	}
}

func TestEveryByteOfASignatureCounts(t *testing.T) {
	signer, verifier := fixedKey(1)
	signature := must(Sign(signer, "", goldenStatement()))
	for i := range signature {
		if errorOf(Verify(verifier, "", flip(signature, 1, i))) == nil || errorOf(Verify(verifier, "", signature[:i])) == nil {
			t.Fatalf("byte %d can be changed or cut off", i)
		}
	}
	wantError(t, "extended", errorOf(Verify(verifier, "", append(slices.Clone(signature), 0))), ErrMalformed)
	signature[4]++
	wantError(t, "version 2", errorOf(Verify(verifier, "", signature)), ErrUnsupported)
	wantError(t, "unknown section", errorOf(parseStatement([]byte{9, 0, 0, 0, 0})), ErrUnsupported)
}

// The paper's example: of five blocks, any two but the first and fourth.
func TestModificationStructure(t *testing.T) {
	signer, verifier := fixedKey(1)
	blocks := numberedBlocks(5)
	table := must(NewTable(blocks, 2))
	for name, c := range map[string]struct {
		allowed Structure
		want    []int // the accepted sets, as bit masks
	}{
		"the paper's":  {Structure{{Blocks: []int{4, 1, 2}, Max: 2}}, []int{0, 0b10, 0b100, 0b110, 0b10000, 0b10010, 0b10100}},
		"both or none": {Structure{{Blocks: []int{0, 3}, Min: 2, Max: 2}}, []int{0, 0b1001}},
		"classical":    {Structure{}, []int{0}},
		"any two":      {nil, []int{0, 1, 2, 3, 4, 5, 6, 8, 9, 10, 12, 16, 17, 18, 20, 24}},
	} {
		statement := must(Verify(verifier, "", must(Sign(signer, "", Statement{Table: table, Allowed: c.allowed}))))
		var accepted []int
		for mask := range 32 {
			changed := slices.DeleteFunc([]int{0, 1, 2, 3, 4}, func(i int) bool { return mask>>i&1 == 0 })
			if statement.Accepts(must(statement.Table.Locate(damage(blocks, changed...), nil))) {
				accepted = append(accepted, mask)
			}
		}
		if !slices.Equal(accepted, c.want) {
			t.Errorf("%s: accepts %b", name, accepted)
		}
	}
	hiding, _ := redactable(blocks, 2)
	for i, s := range []Statement{
		{}, {Table: table, Allowed: Structure{{Max: 3}}}, {Table: table, Allowed: Structure{{Blocks: []int{5}}}}, {Table: hiding, Parity: parityOf(nil, 1)},
	} {
		if errorOf(Sign(signer, "", s)) == nil {
			t.Errorf("statement %d was signed", i)
		}
	}
}

func TestSchemeE(t *testing.T) {
	signer, verifier := fixedKey(1)
	random := seeded()
	for _, s := range []struct{ size, blockSize, d int }{{2, 1, 1}, {248, 1, 4}, {999, 16, 3}, {90, 4, 8}} {
		data := randomBytes(random, s.size)
		n := int(countBlocks(int64(s.size), s.blockSize))
		signature := must(SignCoded(signer, "test", data, s.blockSize, s.d))
		if want := must(SizesFor(n, s.d, s.blockSize, 64)).Coded; int64(len(signature)) != want {
			t.Errorf("%+v: %d bytes, predicted %d", s, len(signature), want)
		}
		for count := range s.d + 4 {
			changed := pick(random, n, count)
			now := slices.Clone(data)
			for _, i := range changed {
				now[min(i*s.blockSize+random.IntN(s.blockSize), s.size-1)] ^= 0x55
			}
			signed, located, err := VerifyCoded(verifier, "test", now, signature)
			if count > s.d {
				wantError(t, "past d", err, ErrInvalidSignature)
			} else if err != nil || !bytes.Equal(signed, data) || !slices.Equal(located, changed) {
				t.Errorf("%+v: changed %v, located %v: %v", s, changed, located, err)
			}
		}
		for _, now := range [][]byte{data[:s.size-1], append(slices.Clone(data), 0)} {
			if signed, located, err := VerifyCoded(verifier, "test", now, signature); err != nil || !bytes.Equal(signed, data) || len(located) != 1 {
				t.Errorf("%+v: %d bytes: located %v: %v", s, len(now), located, err)
			}
		}
		_, _, err := VerifyCoded(verifier, "other", data, signature)
		wantError(t, "another context", err, ErrInvalidSignature)
	}
	if errorOf(SignCoded(signer, "", make([]byte, 249), 1, 4)) == nil {
		t.Error("257 blocks were coded")
	}
}

func TestSizesMatchTheEncodings(t *testing.T) {
	signer, _ := fixedKey(1)
	for _, s := range shapes {
		table, openings := redactable(numberedBlocks(s.n), s.d)
		plain := int64(len(must(Sign(signer, "", Statement{Table: table}))))
		if got := must(SizesFor(s.n, s.d, 0, 64)); got.Plain != plain || got.Redactable != plain+int64(len(must(openings.MarshalBinary()))) {
			t.Errorf("%+v: predicted %+v", s, got)
		}
	}
}

func TestSizesOfExamples1And2(t *testing.T) {
	s := must(SizesFor(1<<30, 4, 1, 256))
	t.Logf("%+v", s)
	if s.Plain > 20_288 || s.Redactable > 160_272 || s.PaperRedactable != 588*256+16 {
		t.Fail()
	}
}
