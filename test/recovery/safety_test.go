package recovery_test

import (
	"io/fs"
	"os"
	"strings"
	"testing"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"github.com/mtss-oci/mtss-oci/internal/keys/keystest"
	ti "github.com/mtss-oci/mtss-oci/internal/testimage"
	"github.com/mtss-oci/mtss-oci/internal/verify"
)

func TestSigningAgainRetiresTheOldContent(t *testing.T) {
	u := newUser(t)
	u.write("c/a", "a", "c/secret", "hunter2hunter2", "f", "old")
	u.run(0, "sign $KEY --parity 2 dir:c")
	u.check(os.Remove("c/secret"))
	u.run(0, "sign $KEY dir:c", "replaced 1 earlier signature")
	if strings.Contains(read("c.mtss"), "hunter2") {
		t.Error("the old parity is still there")
	}
	u.write("c/secret", "hunter2hunter2")
	u.verify(1, "dir:c", verify.Modified, "Add file:/secret")

	u.run(0, "sign $KEY file:f")
	u.write("f", "new")
	other, _ := keystest.NewKeyFiles(t)
	u.run(0, "sign --key "+other+" file:f", "kept 1 signature of other content")
	u.verify(1, "file:f", verify.Modified, "Modify chunk:0")
	u.run(0, "sign $KEY file:f", "replaced 1")
	u.write("f", "old")
	u.verify(1, "file:f", verify.Modified, "Modify chunk:0")
}

func TestSignatureOfPrivateContentIsPrivate(t *testing.T) {
	u := newUser(t)
	u.write("c/sub/a", "a", "f", "a")
	u.run(0, "sign $KEY dir:c")
	u.check(os.Chmod("c.mtss", 0o644))
	u.check(os.Chmod("c/sub/a", 0o640))
	u.check(os.Chmod("f", 0o600))
	for _, target := range []string{"dir:c", "file:f"} {
		u.run(0, "sign $KEY --parity 1 "+target)
		u.run(0, "restore $PUB "+target+" --to "+target+"2")
	}
	for _, name := range []string{"c.mtss", "f.mtss", "c2.mtss", "f2.mtss"} {
		if mode := ti.Must(os.Stat(name)).Mode(); mode != 0o600 {
			t.Errorf("%s has the mode %v", name, mode)
		}
	}
}

func TestSetuidFileIsNeverWritten(t *testing.T) {
	u := newUser(t)
	u.write("c/secret", "s", "c/tool", "t")
	u.check(os.Chmod("c/tool", 0o755|fs.ModeSetuid))
	u.run(0, "sign $KEY --redactable dir:c")
	u.fails(1, "redact dir:c --block file:/secret --to dir:r", "tool is setuid")
	u.fails(1, "restore $PUB dir:c --to dir:r", "tool is setuid")
}

func TestFolderHasNoMountStubsUnderAnImageSignature(t *testing.T) {
	u := newUser(t)
	u.write("c/etc/a", "a")
	u.run(0, "copy dir:c oci:image")
	u.run(0, "sign $KEY oci:image")
	u.write("c/etc/hosts", "")
	u.verify(1, "--signed oci:image dir:c", verify.Modified, "Add file:/etc/hosts")
}

func TestRedactWarnsOfWhatStillTells(t *testing.T) {
	u := newUser(t)
	u.write("c/pin", "4821")
	u.run(0, "sign $KEY --redactable dir:c")
	u.check(os.Rename("c/pin", "c/pin.bak"))
	u.run(0, "redact dir:c --block file:/pin.bak --to dir:r", "still confirms a guess", "signed: file:/pin\n")

	u.Push("app:1", ti.Configure(ti.Image(ti.Layer(ti.File("copy", "short\n"))), func(c *v1.ConfigFile) {
		c.Config.Env, c.Config.Cmd = []string{`A=with "quotes"`, "B=short"}, []string{`--token=with "quotes"`, "short"}
	}))
	u.run(0, "sign $KEY --redactable $R/app:1")
	u.run(0, "redact $R/app:1 --block env:A --to oci:a", "still in config:Cmd")
	u.run(0, "redact $R/app:1 --block env:B --to oci:b", "still in config:Cmd, file:/copy")
	u.fails(2, "redact oci:a --block env:B --to oci:a/blobs/inside", "is inside")
}

func TestNameInAnErrorStaysOnItsLine(t *testing.T) {
	u := newUser(t)
	u.write("c/a\nallowed", "some content")
	u.run(0, "sign $KEY dir:c")
	u.write("c/a\nallowed", "other content")
	u.fails(1, "restore $PUB dir:c --to dir:r", `file:/a\nallowed`)
	u.write("c/.wh.\nallowed", "")
	u.run(3, "verify $PUB dir:c", `.wh.\nallowed`)
}
