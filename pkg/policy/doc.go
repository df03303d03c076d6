// Package policy holds the mtss.dev/v1alpha1 API types and the pure decision:
// a policy and the changes to an image give a verdict.
//
// +groupName=mtss.dev
// +versionName=v1alpha1
// +kubebuilder:object:generate=false
package policy

//go:generate sh -c "$(../../hack/tool.sh controller-gen) object crd paths=. output:crd:dir=../../config/crd"
