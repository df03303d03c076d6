//go:build system

package keys_test

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"sigs.k8s.io/controller-runtime/pkg/envtest"

	"github.com/mtss-oci/mtss-oci/internal/keys"
)

func run(t *testing.T, dir, program string, args ...string) []byte {
	t.Helper()
	command := exec.CommandContext(t.Context(), program, args...)
	command.Dir, command.Stderr = dir, t.Output()
	output, err := command.Output()
	if err != nil {
		t.Fatalf("%s %v: %v", program, args, err)
	}
	return output
}

func tool(t *testing.T, name string) string {
	return strings.TrimSpace(string(run(t, ".", "../../hack/tool.sh", name)))
}

func TestKeyFilesAreSharedWithCosign(t *testing.T) {
	cosign, dir := tool(t, "cosign"), t.TempDir()
	t.Setenv("COSIGN_PASSWORD", "golden")
	run(t, dir, cosign, "generate-key-pair")
	signer := must(keys.LoadSigner(t.Context(), filepath.Join(dir, "cosign.key"), password("golden")))
	roundTrip(t, signer, must(keys.LoadVerifier(t.Context(), filepath.Join(dir, "cosign.pub"))), message)

	for _, name := range []string{"ecdsa-p256", "ed25519", "rsa-2048"} {
		if got := run(t, "testdata", cosign, "public-key", "--key", name+".key"); !bytes.Equal(got, golden(name+".pub")) {
			t.Errorf("cosign reads %s as %s", name, got)
		}
	}
}

func TestSecretsAreSharedWithCosignOnARealAPIServer(t *testing.T) {
	cosign, dir := tool(t, "cosign"), t.TempDir()
	cluster := &envtest.Environment{BinaryAssetsDirectory: tool(t, "control-plane"), UseExistingCluster: new(false)}
	must(cluster.Start())
	defer func() { must(0, cluster.Stop()) }()
	t.Setenv("KUBECONFIG", tempFile(t, cluster.KubeConfig))
	testSecretLifecycle(t)

	t.Setenv("COSIGN_PASSWORD", "golden")
	run(t, dir, cosign, "generate-key-pair", "k8s://default/theirs")
	verifier := must(keys.ParsePublicKey(must(os.ReadFile(filepath.Join(dir, "cosign.pub")))))
	roundTrip(t, must(keys.LoadSigner(t.Context(), "k8s://default/theirs", nil)), verifier, message)

	ours := must(keys.GenerateKMS(t.Context(), "k8s://default/ours", "", password("other")))
	if got := run(t, dir, cosign, "public-key", "--key", "k8s://default/ours"); !bytes.Equal(got, ours) {
		t.Errorf("cosign reads the Secret as %s", got)
	}
}
