package layers

import (
	"archive/tar"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/opencontainers/image-spec/specs-go"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
)

// An assembly is an image that is written from its blocks and nothing else, so
// it has no history, no builder's bookkeeping and no overridden values.
type assembly struct {
	settings settings
	layers   []imageLayer
	// docker asks for Docker's media types, if the image fits them.
	docker bool
	// artifactConfig is set for an artifact, whose parts are opaque.
	artifactConfig *ocispec.Descriptor
}

// put stores the config and the manifest.
func (a assembly) put(ctx context.Context, into Workspace) (ocispec.Descriptor, error) {
	manifest := ocispec.Manifest{
		Versioned: specs.Versioned{SchemaVersion: 2}, MediaType: ocispec.MediaTypeImageManifest,
		Layers: []ocispec.Descriptor{}, Annotations: a.settings.texts("annotation:"), ArtifactType: a.settings.quoted("config:artifactType", placeManifest),
	}
	notDockers := func(layer imageLayer) bool { return formatOf(layer.blob.MediaType) == formatZstd }
	docker := a.docker && len(manifest.Annotations) == 0 && !slices.ContainsFunc(a.layers, notDockers)
	configType := ocispec.MediaTypeImageConfig
	if docker {
		manifest.MediaType, configType = dockerManifest, dockerConfig
	}
	for _, layer := range a.layers {
		if a.artifactConfig == nil && isReadable(layer.blob.MediaType) {
			layer.blob = ocispec.Descriptor{MediaType: mediaTypeOf(formatOf(layer.blob.MediaType), docker), Digest: layer.blob.Digest, Size: layer.blob.Size}
		}
		manifest.Layers = append(manifest.Layers, layer.blob)
	}
	if a.artifactConfig != nil {
		manifest.Config = *a.artifactConfig
	} else {
		config, err := a.config()
		if err == nil {
			manifest.Config, err = putBytes(ctx, into, configType, []byte(config))
		}
		if err != nil {
			return ocispec.Descriptor{}, err
		}
	}
	encoded, err := compactJSON(manifest)
	if err != nil {
		return ocispec.Descriptor{}, err
	}
	return putBytes(ctx, into, manifest.MediaType, []byte(encoded))
}

// mediaTypeOf is the inverse of formatOf.
func mediaTypeOf(format string, docker bool) string {
	switch {
	case format == formatTar && docker:
		return "application/vnd.docker.image.rootfs.diff.tar"
	case format == formatGzip && docker:
		return "application/vnd.docker.image.rootfs.diff.tar.gzip"
	case format == formatTar:
		return ocispec.MediaTypeImageLayer
	case format == formatGzip:
		return ocispec.MediaTypeImageLayerGzip
	case format == formatZstd:
		return ocispec.MediaTypeImageLayerZstd
	}
	return strings.TrimPrefix(format, "type ")
}

func (a assembly) config() (string, error) {
	outer, inner := fields{}, fields{}
	var env []string
	for _, block := range slices.Sorted(maps.Keys(a.settings)) {
		kind, name, _ := strings.Cut(block, ":")
		switch s := a.settings[block]; {
		case s.place == placeUnset:
			env = append(env, name)
		case kind == "env":
			env = append(env, name+"="+s.value)
		case s.place == placeInner:
			inner[name] = json.RawMessage(s.value)
		case s.place == placeOuter:
			outer[name] = json.RawMessage(s.value)
		}
	}
	// Strings always encode.
	if len(env) > 0 {
		inner["Env"], _ = json.Marshal(env)
	}
	if labels := a.settings.texts("label:"); len(labels) > 0 {
		inner["Labels"], _ = json.Marshal(labels)
	}
	outer["rootfs"], _ = json.Marshal(ocispec.RootFS{Type: "layers", DiffIDs: (&Image{layers: a.layers}).DiffIDs()})
	var err error
	if outer["config"], err = json.Marshal(inner); err != nil {
		return "", err
	}
	return compactJSON(outer)
}

// texts returns the labels or the annotations.
func (s settings) texts(kind string) map[string]string {
	found := map[string]string{}
	for block, text := range s {
		if key, ok := strings.CutPrefix(block, kind); ok {
			found[key] = text.value
		}
	}
	return found
}

// quoted returns a field that is a string, or "".
func (s settings) quoted(block string, at place) string {
	if s[block].place != at {
		return ""
	}
	value, _ := strconv.Unquote(s[block].value)
	return value
}

// listed gives a manifest the platform under which an index offers it.
func listed(manifest ocispec.Descriptor, own platform, listedAs []platform, s settings) ocispec.Descriptor {
	if len(listedAs) > 0 {
		own = listedAs[0]
	}
	if own != (platform{}) {
		manifest.Platform = &ocispec.Platform{OS: own.OS, Architecture: own.Architecture, Variant: own.Variant, OSVersion: s.quoted("config:os.version", placeOuter)}
	}
	return manifest
}

// putRoot returns the rewritten image of a target that is one, and else stores an index.
func (t *Target) putRoot(ctx context.Context, into Workspace, manifests []ocispec.Descriptor) (ocispec.Descriptor, error) {
	if t.images[0].digest == t.digest {
		manifests[0].Platform = nil
		return manifests[0], nil
	}
	index := ocispec.Index{Versioned: specs.Versioned{SchemaVersion: 2}, MediaType: dockerList, Manifests: manifests}
	if slices.ContainsFunc(manifests, func(m ocispec.Descriptor) bool { return m.MediaType != dockerManifest }) {
		index.MediaType = ocispec.MediaTypeImageIndex
	}
	encoded, err := compactJSON(index)
	if err != nil {
		return ocispec.Descriptor{}, err
	}
	return putBytes(ctx, into, index.MediaType, []byte(encoded))
}

// header returns what writes an entry. The caller sets a file's size.
func (e *entry) header() *tar.Header {
	h := &tar.Header{
		Name: e.path[1:], Mode: int64(e.mode), Uid: int(e.uid), Gid: int(e.gid),
		ModTime: time.Unix(0, 0), Format: tar.FormatPAX, Typeflag: tar.TypeReg, PAXRecords: map[string]string{},
	}
	for name, value := range e.xattrs.all {
		h.PAXRecords[xattrRecord+name] = value
	}
	switch e.kind {
	case kindDirectory:
		h.Typeflag, h.Name = tar.TypeDir, path.Clean(h.Name)+"/"
	case kindSymlink:
		h.Typeflag, h.Linkname = tar.TypeSymlink, e.link
	case kindLowerLink:
		h.Typeflag, h.Linkname = tar.TypeLink, e.link[1:]
	case kindCharDevice, kindBlockDevice:
		if h.Typeflag = tar.TypeChar; e.kind == kindBlockDevice {
			h.Typeflag = tar.TypeBlock
		}
		_, _ = fmt.Sscanf(e.link, "%d:%d", &h.Devmajor, &h.Devminor) // The scanner wrote them.
	case kindPipe:
		h.Typeflag = tar.TypeFifo
	case kindWhiteout:
		h.Name = path.Join(path.Dir(e.path), whiteoutPrefix+path.Base(e.path))[1:]
	case kindOpaque:
		h.Name = path.Join(e.path, opaqueMarker)[1:]
	}
	return h
}

// standIns returns, for each file that the top layer of a stack is to lose, the
// entries that do what the file did besides existing: they create its unlisted
// parents, and hide a directory or link that it replaced.
func standIns(ctx context.Context, stack []*stacked, loses func(*entry) bool) (map[int32][]*entry, error) {
	top := stack[len(stack)-1]
	below, err := unpack(ctx, stack[:len(stack)-1])
	if err != nil {
		return nil, err
	}
	with, err := unpack(ctx, stack)
	if err != nil {
		return nil, err
	}
	found, written := map[int32][]*entry{}, map[string]bool{}
	for i := range top.entries {
		e := &top.entries[i]
		if !loses(e) {
			continue
		}
		var instead []*entry
		if hidden := below.find(e.path); hidden != nil && hidden.kind != kindRegular {
			instead = append(instead, &entry{path: e.path, attributes: attributes{kind: kindWhiteout}})
		}
		for parent := path.Dir(e.path); parent != "/" && !written[parent]; parent = path.Dir(parent) {
			if n := with.find(parent); n != nil && n.entry == unlisted && n.from == top {
				instead = append(instead, &entry{path: parent, attributes: plainDirectory})
			}
			written[parent] = true
		}
		slices.Reverse(instead)
		found[e.index] = instead
	}
	return found, nil
}

func writeEntries(archive *tar.Writer, entries []*entry) error {
	for _, e := range entries {
		if err := archive.WriteHeader(e.header()); err != nil {
			return err
		}
	}
	return nil
}
