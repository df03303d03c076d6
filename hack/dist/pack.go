package main

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/klauspost/compress/gzip"
)

// A fixed time makes the archives of one source tree the same, byte for byte.
var epoch = time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)

func packTar(files []string) ([]byte, error) {
	var out bytes.Buffer
	compressed := gzip.NewWriter(&out)
	archive := tar.NewWriter(compressed)
	err := addFiles(files, func(name string, size int64, mode os.FileMode) (io.Writer, error) {
		return archive, archive.WriteHeader(&tar.Header{Name: name, Size: size, Mode: int64(mode), ModTime: epoch})
	})
	err = errors.Join(err, archive.Close(), compressed.Close())
	return out.Bytes(), err
}

func packZip(files []string) ([]byte, error) {
	var out bytes.Buffer
	archive := zip.NewWriter(&out)
	err := addFiles(files, func(name string, _ int64, mode os.FileMode) (io.Writer, error) {
		header := &zip.FileHeader{Name: name, Method: zip.Deflate, Modified: epoch}
		header.SetMode(mode)
		return archive.CreateHeader(header)
	})
	err = errors.Join(err, archive.Close())
	return out.Bytes(), err
}

// addFiles makes programs, which are the files given by an absolute path, executable.
func addFiles(files []string, begin func(name string, size int64, mode os.FileMode) (io.Writer, error)) error {
	for _, file := range files {
		content, err := os.ReadFile(file)
		if err != nil {
			return err
		}
		mode := os.FileMode(0o644)
		if filepath.IsAbs(file) {
			mode = 0o755
		}
		member, err := begin(filepath.Base(file), int64(len(content)), mode)
		if err == nil {
			_, err = member.Write(content)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
