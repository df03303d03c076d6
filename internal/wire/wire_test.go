package wire

import (
	"encoding/hex"
	"errors"
	"testing"
)

type sample struct {
	Name  string `cbor:"1,keyasint"`
	Count int    `cbor:"2,keyasint,omitempty"`
}

func TestOneEncoding(t *testing.T) {
	encoded, err := Marshal(sample{"\xff", 5})
	if got := hex.EncodeToString(encoded); got != "a20141ff0205" || err != nil {
		t.Fatalf("got %s, %v", got, err)
	}
	if value, err := Unmarshal[sample](encoded); value != (sample{"\xff", 5}) || err != nil {
		t.Fatalf("got %v, %v", value, err)
	}
	for name, other := range map[string]string{
		"key order": "a202050141ff", "long integer": "a20141ff021805", "text string": "a20161610205", "explicit zero": "a20141ff0200",
		"duplicate key": "a20141ff0141ff", "indefinite": "bf0141ffff", "trailing byte": "a10141ff00", "missing field": "a0",
	} {
		data, _ := hex.DecodeString(other)
		if _, err := Unmarshal[sample](data); err == nil {
			t.Errorf("accepted %s", name)
		}
	}
	if _, err := Unmarshal[sample]([]byte("\xa2\x01\x40\x03\x01")); !errors.Is(err, ErrNewer) {
		t.Errorf("an unknown field gave %v", err)
	}
}
