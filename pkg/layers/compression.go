package layers

import (
	"bufio"
	"bytes"
	"errors"
	"io"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/mtss-oci/mtss-oci/internal/limits"
)

// The ways in which a layer may be stored. The names are part of the record format.
const (
	formatTar  = "tar"
	formatGzip = "gzip"
	formatZstd = "zstd"
)

// formatOf returns the format that a media type promises, or else the media type itself.
func formatOf(mediaType string) string {
	switch mediaType {
	case ocispec.MediaTypeImageLayer, "application/vnd.docker.image.rootfs.diff.tar":
		return formatTar
	case ocispec.MediaTypeImageLayerGzip, "application/vnd.docker.image.rootfs.diff.tar.gzip":
		return formatGzip
	case ocispec.MediaTypeImageLayerZstd, "application/vnd.docker.image.rootfs.diff.tar.zstd":
		return formatZstd
	}
	return "type " + mediaType
}

func isReadable(mediaType string) bool {
	format := formatOf(mediaType)
	return format == formatTar || format == formatGzip || format == formatZstd
}

// decompress picks the format by its magic bytes, as runtimes do.
func decompress(blob io.Reader) (archive io.ReadCloser, format string, err error) {
	buffered := bufio.NewReaderSize(blob, 64<<10)
	magic, err := buffered.Peek(6)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, "", err
	}
	starts := func(prefix string) bool { return bytes.HasPrefix(magic, []byte(prefix)) }
	skippableFrame := len(magic) >= 4 && magic[0]&0xf0 == 0x50 && string(magic[1:4]) == "\x2a\x4d\x18"
	switch {
	case starts("\x1f\x8b\x08"):
		archive, err = gzip.NewReader(buffered)
		return archive, formatGzip, err
	case starts("\x28\xb5\x2f\xfd"), skippableFrame:
		decoder, err := zstd.NewReader(buffered, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(uint64(limits.ZstdWindow.Max)))
		if err != nil {
			return nil, "", err
		}
		return decoder.IOReadCloser(), formatZstd, nil
	case starts("BZh"), starts("\xfd7zXZ\x00"):
		return nil, "", errors.New("it starts like bzip2 or xz; use gzip or zstd")
	}
	return io.NopCloser(buffered), formatTar, nil
}

// checkExpansion refuses a decompression bomb.
func checkExpansion(expanded, stored int64) error {
	if err := limits.ExpandedBytes.Check(expanded); err != nil {
		return err
	}
	return limits.ExpansionRatio.Check((expanded - 1<<30) / max(stored, 1))
}
