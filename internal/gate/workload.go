package gate

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"sigs.k8s.io/json"
)

// ErrNotWorkload is returned for a kind of object that runs no images.
var ErrNotWorkload = errors.New("not a Pod or a workload")

// A Workload is what admission needs from a Pod, or from a controller's template.
type Workload struct {
	// Pod is false for a template, whose tags need not be pinned.
	Pod            bool
	Images         []Image
	ServiceAccount string
	PullSecrets    []string
}

// An Image is one place in a workload that names an image.
type Image struct {
	// Kind is "container", "init container", "ephemeral container" or "volume".
	Kind string
	Name string
	// Path is the JSON pointer of the reference, such as "/spec/containers/0/image".
	Path      string
	Reference string
}

// String names the place, such as `container "app"`.
func (i Image) String() string {
	if i.Name == "" {
		return i.Kind
	}
	return i.Kind + " " + strconv.Quote(i.Name)
}

// floats reports whether the reference has no digest.
func (i Image) floats() bool { return !strings.Contains(i.Reference, "@") }

type container struct {
	Name  string `json:"name"`
	Image string `json:"image"`
}

// anySpec is the spec of a Pod, a controller or a CronJob, as far as it is needed.
type anySpec struct {
	Containers          []container `json:"containers"`
	InitContainers      []container `json:"initContainers"`
	EphemeralContainers []container `json:"ephemeralContainers"`
	Volumes             []struct {
		Name  string `json:"name"`
		Image *struct {
			Reference string `json:"reference"`
		} `json:"image"`
	} `json:"volumes"`
	ServiceAccountName string `json:"serviceAccountName"`
	ImagePullSecrets   []struct {
		Name string `json:"name"`
	} `json:"imagePullSecrets"`

	Template    *anyObject `json:"template"`
	JobTemplate *anyObject `json:"jobTemplate"`
}

type anyObject struct {
	Spec anySpec `json:"spec"`
}

func (o *anyObject) spec() *anySpec {
	if o == nil {
		return &anySpec{}
	}
	return &o.Spec
}

// ParseWorkload reads the JSON of an object with this API group and kind.
func ParseWorkload(group, kind string, object []byte) (Workload, error) {
	var path string
	switch group + "/" + kind {
	case "/Pod":
		path = "/spec"
	case "apps/Deployment", "apps/StatefulSet", "apps/DaemonSet", "apps/ReplicaSet", "batch/Job", "/ReplicationController":
		path = "/spec/template/spec"
	case "batch/CronJob":
		path = "/spec/jobTemplate/spec/template/spec"
	default:
		return Workload{}, ErrNotWorkload
	}
	// Keys are matched by case, as the API server does.
	var decoded anyObject
	if err := json.UnmarshalCaseSensitivePreserveInts(object, &decoded); err != nil {
		return Workload{}, fmt.Errorf("reading the %s: %w", kind, err)
	}
	spec := decoded.spec()
	if kind == "CronJob" {
		spec = spec.JobTemplate.spec()
	}
	if kind != "Pod" {
		spec = spec.Template.spec()
	}
	return spec.workload(path, kind == "Pod"), nil
}

func (s *anySpec) workload(path string, isPod bool) Workload {
	w := Workload{Pod: isPod, ServiceAccount: s.ServiceAccountName}
	add := func(kind, field string, containers []container) {
		for i, c := range containers {
			w.Images = append(w.Images, Image{kind, c.Name, path + field + strconv.Itoa(i) + "/image", c.Image})
		}
	}
	add("container", "/containers/", s.Containers)
	add("init container", "/initContainers/", s.InitContainers)
	add("ephemeral container", "/ephemeralContainers/", s.EphemeralContainers)
	for i, volume := range s.Volumes {
		// A template may leave the reference for a controller to fill in.
		if volume.Image != nil && (isPod || volume.Image.Reference != "") {
			w.Images = append(w.Images, Image{"volume", volume.Name, path + "/volumes/" + strconv.Itoa(i) + "/image/reference", volume.Image.Reference})
		}
	}
	for _, secret := range s.ImagePullSecrets {
		w.PullSecrets = append(w.PullSecrets, secret.Name)
	}
	return w
}

// Since keeps the images that an update adds. A tag in a new place counts as
// added, because the node may pull it again and get something else.
func (w Workload) Since(old Workload) Workload {
	known := make(map[Image]bool, len(old.Images))
	identity := func(image Image) Image {
		if !image.floats() {
			return Image{Reference: image.Reference}
		}
		image.Path = ""
		return image
	}
	for _, image := range old.Images {
		known[identity(image)] = true
	}
	w.Images = slices.DeleteFunc(slices.Clone(w.Images), func(image Image) bool { return known[identity(image)] })
	return w
}
