package local

import (
	"archive/tar"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"

	"github.com/mtss-oci/mtss-oci/internal/store"
)

// A Draft is a new file or folder with its PATH.mtss. Until Commit both are in a
// private folder beside the destination.
type Draft struct {
	// Path is where to build the content. Its signatures go in store.Sidecar(Path).
	Path string

	destination string
	mode        fs.FileMode
}

// NewDraft refuses a destination that exists or is inside one of the inputs. The
// result gets the permissions of the first input. The caller closes the draft.
func NewDraft(destination string, inputs ...string) (*Draft, error) {
	if destination == "" {
		return nil, fmt.Errorf("%w: the destination has no path", store.ErrBadTarget)
	}
	d := &Draft{destination: filepath.Clean(destination)}
	if err := CheckFree(d.destination); err != nil {
		return nil, err
	}
	parent, err := filepath.Abs(filepath.Dir(d.destination))
	if err == nil {
		parent, err = filepath.EvalSymlinks(parent)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: the folder that is to hold %s must exist: %w", store.ErrBadTarget, destination, err)
	}
	for _, input := range slices.Backward(inputs) {
		info, err := os.Stat(input)
		if err != nil {
			return nil, err
		}
		if d.mode = info.Mode().Perm(); isWithin(parent, info) {
			return nil, fmt.Errorf("%w: %s is inside %s, which is never written to; choose a destination outside it", store.ErrBadTarget, destination, input)
		}
	}
	private, err := os.MkdirTemp(parent, ".mtss-")
	if err != nil {
		return nil, fmt.Errorf("cannot write %s: %w", destination, err)
	}
	d.Path = filepath.Join(private, "draft")
	return d, nil
}

func isWithin(at string, folder fs.FileInfo) bool {
	if info, err := os.Stat(at); err == nil && os.SameFile(info, folder) {
		return true
	}
	return filepath.Dir(at) != at && isWithin(filepath.Dir(at), folder)
}

// CheckFree refuses a destination that exists, or whose PATH.mtss does.
func CheckFree(destination string) error {
	for _, name := range []string{destination, store.SidecarPath(destination)} {
		if _, err := os.Lstat(name); err == nil {
			return fmt.Errorf("%w: %s exists already; name a new destination", store.ErrBadTarget, name)
		}
	}
	return nil
}

// WriteFile makes the draft a file with what write puts in it.
func (d *Draft) WriteFile(write func(*os.File) error) error {
	file, err := os.OpenFile(d.Path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if err = write(file); err == nil {
		err = errors.Join(file.Chmod(d.mode), file.Sync())
	}
	if closed := file.Close(); err == nil {
		return closed
	}
	return err
}

// Unpack makes the draft a folder with the files, directories and symlinks of a tar archive.
func (d *Draft) Unpack(ctx context.Context, archive io.Reader) error {
	if err := os.Mkdir(d.Path, 0o700); err != nil {
		return err
	}
	root, err := os.OpenRoot(d.Path)
	if err != nil {
		return err
	}
	defer func() { _ = root.Close() }()
	var directories []*tar.Header
	for reader := tar.NewReader(cancellable{ctx, archive}); ; {
		header, err := reader.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		if err == nil {
			err = unpackEntry(root, header, reader)
		}
		if err != nil {
			return err
		}
		if header.Typeflag == tar.TypeDir {
			directories = append(directories, header)
		}
	}
	// A directory gets its mode last, since that may forbid writing in it.
	for _, header := range slices.Backward(directories) {
		if err := root.Chmod(path.Clean(header.Name), modeOf(header)); err != nil {
			return err
		}
	}
	return os.Chmod(d.Path, d.mode|0o700)
}

func modeOf(header *tar.Header) fs.FileMode { return header.FileInfo().Mode() &^ fs.ModeType }

func unpackEntry(root *os.Root, header *tar.Header, content io.Reader) error {
	switch name := path.Clean(header.Name); header.Typeflag {
	case tar.TypeDir:
		return root.Mkdir(name, 0o700)
	case tar.TypeSymlink:
		return root.Symlink(header.Linkname, name)
	case tar.TypeReg:
		file, err := root.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if err != nil {
			return err
		}
		_, err = io.Copy(file, content)
		return errors.Join(err, file.Chmod(modeOf(header)), file.Close())
	}
	return fmt.Errorf("%s is neither a file, a directory nor a symlink, so a folder cannot hold it", header.Name)
}

// Commit moves the signatures and then the content into place.
func (d *Draft) Commit() error {
	if err := CheckFree(d.destination); err != nil {
		return err
	}
	if err := os.Rename(store.SidecarPath(d.Path), store.SidecarPath(d.destination)); err != nil {
		return err
	}
	if err := os.Rename(d.Path, d.destination); err != nil {
		return errors.Join(err, os.Remove(store.SidecarPath(d.destination)))
	}
	return nil
}

// Close removes whatever was not committed.
func (d *Draft) Close() {
	private := filepath.Dir(d.Path)
	_ = filepath.WalkDir(private, func(name string, entry fs.DirEntry, _ error) error {
		if entry != nil && entry.IsDir() {
			_ = os.Chmod(name, 0o700) // or its members could not be removed
		}
		return nil
	})
	_ = os.RemoveAll(private)
}
