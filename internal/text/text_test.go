package text

import (
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"
)

func TestEscape(t *testing.T) {
	for in, want := range map[string]string{
		"plain é 日本": "plain é 日本", "a\nb\x1b[2J": `a\nb\x1b[2J`, "\u202eexe": `\u202eexe`, "\xff\u0085": `\xff\u0085`,
	} {
		if got := Escape(in); got != want {
			t.Errorf("Escape(%q) = %q, want %q", in, got, want)
		}
	}
	if got := Clip("日本語", 4); got != "日..." {
		t.Errorf("Clip = %q", got)
	}
}

func TestBytes(t *testing.T) {
	for n, want := range map[int64]string{1: "1 byte", 999: "999 bytes", 1000: "1.0 kB", 139_400_000: "139.4 MB"} {
		if got := Bytes(n); got != want {
			t.Errorf("Bytes(%d) = %q, want %q", n, got, want)
		}
	}
}

func TestDecode(t *testing.T) {
	for _, saved := range []string{"a\né\n", "\ufeffa\r\né\r\n", "a\ré\r", "a\n\ufeffé\n",
		"\xff\xfea\x00\n\x00\xe9\x00\n\x00", "\x00a\x00\n\x00\xe9\x00\n"} {
		if got, err := Decode([]byte(saved)); string(got) != "a\né\n" || err != nil {
			t.Errorf("Decode(%q) = %q, %v", saved, got, err)
		}
	}
	for _, saved := range []string{"caf\xe9", "\xff\xfea", "ab\x00"} {
		if _, err := Decode([]byte(saved)); err == nil {
			t.Errorf("Decode(%q) guessed", saved)
		}
	}
}

func FuzzText(f *testing.F) {
	f.Add("\xff\xfea\x00\x1b\x00")
	f.Fuzz(func(t *testing.T, s string) {
		if escaped := Escape(s); !utf8.ValidString(escaped) || strings.ContainsFunc(escaped, func(r rune) bool { return !strconv.IsPrint(r) }) {
			t.Errorf("Escape left %q", escaped)
		}
		if decoded, err := Decode([]byte(s)); err == nil && (!utf8.Valid(decoded) || strings.ContainsAny(string(decoded), "\r\x00")) {
			t.Errorf("Decode left %q", decoded)
		}
	})
}
