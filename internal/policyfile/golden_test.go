package policyfile

import (
	"encoding/json"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"sigs.k8s.io/yaml"

	"github.com/mtss-oci/mtss-oci/pkg/layers"
	"github.com/mtss-oci/mtss-oci/pkg/policy"
)

const frozen = "testdata/v1alpha1/"

// The oracle is the YAML reader of kubectl: no field of a frozen file may be lost.
func TestFrozenPoliciesOpen(t *testing.T) {
	for _, name := range []string{"cluster.yaml", "namespaced.yaml", "command-line.yaml"} {
		set, err := Load([]string{frozen + name}, nil, Options{CommandLine: name == "command-line.yaml"})
		if err != nil {
			t.Fatal(err)
		}
		var want, got struct{ Spec any }
		if err := yaml.Unmarshal(must(os.ReadFile(frozen+name)), &want); err != nil {
			t.Fatal(err)
		}
		if err := json.Unmarshal(must(json.Marshal(set.Policies[0].Spec)), &got.Spec); err != nil {
			t.Fatal(err)
		}
		if !reflect.DeepEqual(got, want) {
			t.Errorf("%s\ngot  %v\nwant %v", name, got, want)
		}
	}
}

func TestFrozenPolicyKeepsItsMeaning(t *testing.T) {
	rules := must(Load([]string{frozen + "cluster.yaml"}, nil, Options{})).Policies[0].Rules
	for blocks, want := range map[string]bool{
		"env:LOG_A,file:/usr/bin/[,file:/\n":      true,
		"env:LOG_A,label:team,layer:2,chunk:7":    false,
		"file:/etc/app/a/b,annotation:a.b/c":      true,
		"file:/etc/app/a.key":                     false,
		"file:/etc/app":                           false,
		"file:/usr/bin/app":                       false,
		"base:registry.example.com/base/a@sha256": true,
	} {
		var facts policy.Facts
		for block := range strings.SplitSeq(blocks, ",") {
			facts.Changes = append(facts.Changes, layers.Change{Block: block, Operation: layers.Modify})
		}
		if verdict := rules.Decide(facts); verdict.Allowed != want {
			t.Errorf("%q: %+v", blocks, verdict)
		}
	}
	names := []string{"docker.io/library/nginx", "a.example.org:5000/b", "registry.example.com/vendor/a/b", "registry.example.com/vendor/test-a", "a.example.org/b"}
	if got := slices.DeleteFunc(slices.Clone(names), rules.Matches); !slices.Equal(got, names[3:]) {
		t.Errorf("unmatched: %v", got)
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
