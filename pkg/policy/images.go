package policy

import (
	"errors"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
)

const (
	dockerHub     = "docker.io"
	dockerLibrary = "docker.io/library/"
)

// imageSyntax is the same expression as in the CRD.
var imageSyntax = sync.OnceValue(func() *regexp.Regexp {
	return regexp.MustCompile(`^(([A-Za-z0-9*._-]+|\[[0-9A-Fa-f:.]+\])(:[0-9*]+)?/)?[a-z0-9*._-]+(/[a-z0-9*._-]+)*$`)
})

// An imageSet is a list of patterns for normalised repository names.
type imageSet []*glob

func (s imageSet) match(repository string) bool {
	// "docker.io/nginx" is a name of "docker.io/library/nginx" too.
	short, official := strings.CutPrefix(repository, dockerLibrary)
	official = official && !strings.Contains(short, "/")
	for _, g := range s {
		if g.match(repository) || official && g.match(dockerHub+"/"+short) {
			return true
		}
	}
	return false
}

// Matcher returns a test for the normalised repository names that the spec
// applies to. It works for a spec that does not compile, so that a broken
// policy can deny its images: a bad pattern in Images matches its repository if
// that can be told and otherwise everything, and one in ExcludeImages nothing.
func (s Spec) Matcher() func(repository string) bool {
	var images, excluded imageSet
	everything := len(s.Images) == 0
	for _, pattern := range s.Images {
		g, err := parseImagePattern(pattern)
		if err != nil {
			g, err = parseImagePattern(withoutIdentifier(pattern))
		}
		if err != nil {
			everything = true
			break
		}
		images = append(images, g)
	}
	for _, pattern := range s.ExcludeImages {
		if g, err := parseImagePattern(pattern); err == nil {
			excluded = append(excluded, g)
		}
	}
	return func(repository string) bool {
		return (everything || images.match(repository)) && !excluded.match(repository)
	}
}

// withoutIdentifier drops a tag and a digest.
func withoutIdentifier(reference string) string {
	reference, _, _ = strings.Cut(reference, "@")
	if colon := strings.LastIndexByte(reference, ':'); colon > strings.LastIndexByte(reference, '/') {
		return reference[:colon]
	}
	return reference
}

func parseImagePattern(pattern string) (*glob, error) {
	normal, err := normalizeImagePattern(pattern)
	if err != nil {
		return nil, badPattern(pattern, err)
	}
	// Only an IPv6 address has brackets here.
	tokens, err := tokenize(strings.NewReplacer("[", `\[`, "]", `\]`).Replace(normal))
	if err != nil {
		return nil, badPattern(pattern, err)
	}
	return newGlob(tokens, true), nil
}

// normalizeImagePattern does to a pattern what a runtime does to an image's name.
func normalizeImagePattern(pattern string) (string, error) {
	host, path, hasSlash := strings.Cut(pattern, "/")
	switch {
	case pattern == "*" || pattern == "**":
		return "**", nil
	case strings.Contains(pattern, "://"):
		return "", errors.New("an image name has no scheme; remove it")
	case !hasSlash && (strings.Contains(withoutIdentifier(pattern), ".") || withoutIdentifier(pattern) == "localhost"):
		return "", errors.New("this looks like a registry alone; add /** for all its images")
	case withoutIdentifier(pattern) != pattern:
		return "", errors.New("it must name a repository with no tag or digest, as tags are not trusted")
	case strings.HasSuffix(pattern, "/"):
		return "", errors.New("no repository ends with /; add ** for all below it")
	case !imageSyntax().MatchString(pattern):
		return "", errors.New("a repository has only lower-case letters, digits and . _ - /, and the only wildcards are * and **")
	case !hasSlash:
		return dockerHub + "/" + pattern, nil
	case slices.ContainsFunc(strings.Split(path, "/"), func(s string) bool { return strings.Trim(s, ".") == "" }):
		return "", errors.New("no repository has /./ or /../ in it; write the plain name")
	case strings.ContainsAny(host, ".:") || host == "localhost" || host == "*" || host == "**":
		normal, err := normalizeHost(host)
		return normal + "/" + path, err
	case host != strings.ToLower(host):
		return "", errors.New("a Docker Hub account is written in lower case")
	case strings.Contains(host, "*"):
		return "", errors.New("the first part could be a registry or a Docker Hub account; write the registry, such as docker.io/")
	}
	return dockerHub + "/" + pattern, nil
}

func normalizeHost(host string) (string, error) {
	host, port := strings.ToLower(host), ""
	if colon := strings.LastIndexByte(host, ':'); colon > strings.LastIndexByte(host, ']') {
		host, port = host[:colon], host[colon:]
	}
	if number, err := strconv.Atoi(strings.TrimPrefix(port, ":")); err == nil {
		port = ":" + strconv.Itoa(number)
	}
	if address, err := netip.ParseAddr(strings.Trim(host, "[]")); err == nil && address.Is6() {
		if host = address.Unmap().String(); !address.Is4In6() {
			host = "[" + host + "]"
		}
	}
	host = strings.TrimSuffix(host, ".")
	// A one-word host keeps its port, or it would read as a Docker Hub account.
	if (port == ":443" || port == ":80") && (strings.ContainsAny(host, ".:*") || host == "localhost") {
		port = ""
	}
	switch {
	case port == "" && (host == "index.docker.io" || host == "registry-1.docker.io" || host == "registry.hub.docker.com"):
		host = dockerHub
	case strings.HasSuffix(host, "."+dockerHub) && strings.Contains(host, "*"):
		return "", errors.New("every name of Docker Hub is matched as docker.io; write that")
	}
	return host + port, nil
}
