package commands_test

import (
	"archive/zip"
	"encoding/json"
	"os"
	"strings"
	"testing"

	"github.com/mtss-oci/mtss-oci/internal/store/storetest"
	. "github.com/mtss-oci/mtss-oci/internal/testimage"
	"github.com/mtss-oci/mtss-oci/internal/verify"
)

// thaw unpacks what format version 1 wrote. Never rewrite that archive: a later
// format gets one of its own. Each kind of signature in it has its own key.
func thaw(t *testing.T) *shell {
	s := newShell(t, storetest.Options{})
	frozen := Must(zip.OpenReader("testdata/v1.zip"))
	Must(0, os.CopyFS(s.dir, frozen))
	Must(0, frozen.Close())
	s.run(0, "umask 022 && mkdir -p folder/sub && echo 'port: 8080' >folder/a.yaml && echo 'name: service' >folder/sub/b.yaml && ln -s a.yaml folder/link")
	return s
}

func TestFrozenSignaturesKeepTheirResults(t *testing.T) {
	s := thaw(t)
	const keyless = "--issuer https://issuer.example.com --subject https://ci.example.com/release --trusted-root trusted_root.json"
	const siteChanges = "modified, Modify env:LOG_LEVEL, Add file:/etc/app/site.yaml"
	for arguments, want := range map[string]string{
		"--key ecdsa-p256.pub oci:images:app":                                   "intact",
		"--key ecdsa-p256.pub oci:images:site":                                  siteChanges,
		"--key ecdsa-p256.pub --signed oci:images:app oci:images:rebuilt":       "modified, Modify file:/usr/bin/app",
		"--key ecdsa-p256.pub docker-archive:app.tar":                           "intact",
		"--key rsa-2048.pub oci:images:site":                                    "modified, Modify env:LOG_LEVEL, Add layer:2",
		"--key rsa-2048.pub oci:images:evil":                                    "exceeded, Modify env:LOG_LEVEL, Add layer:2, Add layer:3",
		"--key ed25519.pub oci:images:index":                                    "intact",
		"--key ed25519.pub oci:images:app":                                      "equivalent",
		"--key ed25519.pub oci:images:index-site":                               siteChanges,
		"--key ecdsa-p384.pub oci:images:rich-site":                             siteChanges,
		"--key ecdsa-p384.pub --signed oci:images:rich oci:images:rich-rebuilt": "modified, Modify file:/opt/plain, Modify file:/srv/7",
		"--key rsa-3072.pub oci:images:artifact":                                "intact",
		"--key ml-dsa-65.pub oci:redactable":                                    "intact",
		"--key ml-dsa-65.pub oci:redacted":                                      "modified, Redact env:LOG_LEVEL, Redact file:/etc/app/auth.yaml",
		keyless + " oci:images:site":                                            siteChanges,
		"--key ecdsa-p256.pub dir:folder":                                       "intact",
		"--key ecdsa-p256.pub file:file":                                        "intact",
		"--key ecdsa-p256.pub file:public":                                      "modified, Redact chunk:1",
	} {
		var report verify.Report
		status := 1
		if want == "intact" || want == "equivalent" {
			status = 0
		}
		Must(0, json.Unmarshal([]byte(s.run(status, "mtss-oci verify -o json "+arguments)), &report))
		got := []string{string(report.Status)}
		for _, change := range report.Changes {
			got = append(got, change.Operation+" "+change.Block)
		}
		if strings.Join(got, ", ") != want {
			t.Errorf("%s: got %q (%s), want %s", arguments, got, report.Reason, want)
		}
	}
}

func TestFrozenClaimsAndBaseKeepTheirMeaning(t *testing.T) {
	s := thaw(t)
	s.run(0, "mtss-oci inspect --key ecdsa-p256.pub oci:images:app", "example.com/app", "2200-01-01", "stage=release", "env:LOG_*")
	const anything = "mtss-oci verify --key ecdsa-p256.pub --allow 'env:*' --allow 'file:/**' --permit executable "
	s.run(0, anything+"oci:images:site")
	s.run(1, anything+"oci:images:evil", "outside the signer's scope")
	s.run(0, "mtss-oci verify --policy rebase.yaml oci:images:rebased", "base:example.com/base@")
}

func TestFrozenParityRestores(t *testing.T) {
	s := thaw(t)
	s.run(0, "mtss-oci restore --key ml-dsa-44.pub oci:damaged --to oci:back 2>&1", "equivalent", "from parity")
	s.run(0, "rm folder/sub/b.yaml && mtss-oci restore --key ecdsa-p256.pub dir:folder --to dir:whole 2>&1", "intact", "from parity")
	s.write("file", "01234567--------ghij")
	s.run(0, "mtss-oci restore --key ecdsa-p256.pub file:file --to file:mended 2>&1", "intact", "from parity")
	if s.read("whole/sub/b.yaml") != "name: service\n" || s.read("mended") != "0123456789abcdefghij" {
		t.Error("other content came back")
	}
}
