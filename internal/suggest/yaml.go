package suggest

import (
	"bytes"
	"cmp"
	"encoding/json"
	"path"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/mtss-oci/mtss-oci/internal/policyfile"
	"github.com/mtss-oci/mtss-oci/pkg/policy"
)

// Name makes a policy's name from the last part of a repository.
func Name(repository string) string {
	name := regexp.MustCompile(`[^a-z0-9]+`).ReplaceAllString(strings.ToLower(path.Base(repository)), "-")
	return cmp.Or(strings.Trim(name[:min(len(name), 63)], "-"), "suggested")
}

// YAML writes a policy for kubectl apply, with its fields in the order of the
// reference. With a namespace it is a ModificationPolicy.
func YAML(namespace, name string, spec policy.Spec) ([]byte, error) {
	var object policy.ClusterModificationPolicy // both kinds have these fields
	object.APIVersion, object.Kind = policyfile.APIVersion, policyfile.ClusterKind
	object.Namespace, object.Name, object.Spec = namespace, name, spec
	if namespace != "" {
		object.Kind = policyfile.NamespacedKind
	}
	data, err := json.Marshal(object)
	if err != nil {
		return nil, err
	}
	var document yaml.Node
	if err := yaml.Unmarshal(data, &document); err != nil {
		return nil, err
	}
	root := document.Content[0]
	// TypeMeta has kind before apiVersion, and people expect the reverse.
	root.Content[0], root.Content[1], root.Content[2], root.Content[3] = root.Content[2], root.Content[3], root.Content[0], root.Content[1]
	restyle(root, "")

	var out bytes.Buffer
	encoder := yaml.NewEncoder(&out)
	encoder.SetIndent(2)
	if err := encoder.Encode(root); err != nil {
		return nil, err
	}
	err = encoder.Close()
	return out.Bytes(), err
}

// restyle turns the style of JSON into that of a file written by hand.
func restyle(node *yaml.Node, field string) {
	switch node.Style = 0; {
	case field == "operations" || field == "permit":
		node.Style = yaml.FlowStyle
	case node.Tag != "!!str":
	case strings.Contains(node.Value, "\n"):
		node.Style = yaml.LiteralStyle
	case field == "item" || policyfile.IsOldBoolean(node.Value):
		// Patterns are full of YAML's syntax, and kubectl reads "on" or "n" as a boolean.
		node.Style = yaml.SingleQuotedStyle
	}
	for i, child := range node.Content {
		switch {
		case node.Style == yaml.FlowStyle || node.Kind == yaml.MappingNode && i%2 == 0:
			child.Style = 0
		case node.Kind == yaml.MappingNode:
			restyle(child, node.Content[i-1].Value)
		default:
			restyle(child, "item")
		}
	}
}
