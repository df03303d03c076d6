package chunks

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/mtss-oci/mtss-oci/internal/text"
	"github.com/mtss-oci/mtss-oci/pkg/layers"
	"github.com/mtss-oci/mtss-oci/pkg/mtss"
)

// Means are what there is to restore a file from.
type Means struct {
	// Damaged is the file, and Location what Locate found in it.
	Damaged  *io.SectionReader
	Location mtss.Location
	// Donors may have signed chunks at their signed offsets.
	Donors []*io.SectionReader
	// Parity loads the record's parity. It is called only if there is some and it is needed.
	Parity func() ([]byte, error)
}

// Restore writes the signed content to an empty file, and says how it got it. The
// caller verifies the result. Chunks that are lost give a *layers.LostError.
func (r *Record) Restore(ctx context.Context, means Means, to *os.File) (notes []string, err error) {
	m := &mending{Record: r, means: means, file: to, content: io.NewSectionReader(to, 0, r.table.Size())}
	if err := m.start(ctx); err != nil {
		return nil, err
	}
	for {
		before := len(m.wanted)
		for _, step := range []func(context.Context) error{m.useDonors, m.useParity, m.search} {
			if len(m.wanted) == 0 {
				break
			}
			if err := step(ctx); err != nil {
				return nil, err
			}
		}
		if len(m.wanted) == 0 {
			return m.notes, nil
		}
		if len(m.wanted) == before {
			return nil, m.lost()
		}
		// Past the tolerance, each mended chunk may clear suspects that it covered.
		if err := m.locate(ctx); err != nil {
			return nil, err
		}
	}
}

// A mending patches a copy of the damaged file.
type mending struct {
	*Record
	means   Means
	file    *os.File
	content *io.SectionReader

	location mtss.Location
	// wanted are the suspects that are neither mended nor redacted.
	wanted    []int
	corrector *mtss.Corrector
	notes     []string
	obstacles []string
}

// start copies the damaged file or, if that is past the tolerance, a better donor.
func (m *mending) start(ctx context.Context) error {
	base, location := m.means.Damaged, m.means.Location
	for _, donor := range m.means.Donors {
		if len(location.Suspects) <= m.table.Tolerance() {
			break
		}
		other, err := m.Locate(ctx, donor)
		if err != nil {
			return err
		}
		if !other.Partial && (location.Partial || len(other.Suspects) < len(location.Suspects)) {
			base, location, m.notes = donor, other, []string{"the file was taken from a donor"}
		}
	}
	source := io.NewSectionReader(blanked{base, m.Record}, 0, min(base.Size(), m.table.Size()))
	if err := errors.Join(Copy(ctx, m.file, source), m.file.Truncate(m.table.Size())); err != nil {
		return err
	}
	if base.Size() > m.table.Size() {
		m.notes = append(m.notes, fmt.Sprintf("%s after the signed end were dropped", text.Bytes(base.Size()-m.table.Size())))
	}
	if base.Size() != m.table.Size() {
		return m.locate(ctx)
	}
	m.found(location)
	return nil
}

// Copy writes content until its end or that of the context.
func Copy(ctx context.Context, to io.Writer, content io.Reader) error {
	for ctx.Err() == nil {
		if _, err := io.CopyN(to, content, 16<<20); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
	return ctx.Err()
}

func (m *mending) locate(ctx context.Context) error {
	location, err := m.Locate(ctx, m.content)
	m.found(location)
	return err
}

func (m *mending) found(location mtss.Location) {
	redacted := m.openings.Redacted()
	m.location, m.corrector = location, nil
	m.wanted = slices.DeleteFunc(slices.Clone(location.Suspects), func(chunk int) bool { return slices.Contains(redacted, chunk) })
}

// mend writes each wanted chunk for which find has a content.
func (m *mending) mend(how string, find func(chunk int) ([]byte, error)) error {
	var left []int
	for _, chunk := range m.wanted {
		content, err := find(chunk)
		if err != nil {
			return err
		}
		if content == nil {
			left = append(left, chunk)
			continue
		}
		offset, _ := m.span(chunk)
		if _, err := m.file.WriteAt(content, offset); err != nil {
			return err
		}
	}
	if mended := len(m.wanted) - len(left); mended > 0 {
		m.notes = append(m.notes, text.Count(mended, "chunk")+" "+how)
	}
	m.wanted = left
	return nil
}

// prepare makes the corrector, unless there are too many suspects to test any.
func (m *mending) prepare(ctx context.Context) (err error) {
	if m.corrector == nil && !m.location.Partial {
		m.corrector, err = m.table.StreamCorrector(ctx, m.content, m.content.Size(), m.openings, m.location)
	}
	return err
}

func (m *mending) useDonors(ctx context.Context) error {
	if len(m.means.Donors) == 0 {
		return nil
	}
	if err := m.prepare(ctx); err != nil || m.corrector == nil {
		return err
	}
	return m.mend("came from a donor", func(chunk int) ([]byte, error) {
		for _, donor := range append([]*io.SectionReader{m.means.Damaged}, m.means.Donors...) {
			if content, err := m.read(donor, chunk); err != nil || m.corrector.Match(chunk, content) {
				return content, err
			}
		}
		return nil, ctx.Err()
	})
}

func (m *mending) useParity(ctx context.Context) error {
	if m.parity == nil || m.location.Partial {
		return nil
	}
	encoded, err := m.means.Parity()
	if err != nil {
		m.obstacle("the parity could not be read: " + err.Error())
		return ctx.Err()
	}
	parity, err := mtss.ParseParity(encoded)
	if err != nil {
		return err
	}
	rebuilt, err := m.table.RebuildStream(ctx, parity, m.content, m.content.Size(), m.wanted)
	if errors.Is(err, mtss.ErrExceeded) {
		m.obstacle("the parity rebuilds only " + text.Count(parity.Count(), "chunk"))
		return nil
	} else if err != nil {
		return err
	}
	return m.mend("came from parity", func(chunk int) ([]byte, error) { return rebuilt[chunk], nil })
}

func (m *mending) search(ctx context.Context) error {
	if err := m.prepare(ctx); err != nil || m.corrector == nil {
		return err
	}
	return m.mend("came from a search", func(chunk int) ([]byte, error) {
		content, err := m.corrector.Search(ctx, chunk, mtss.SearchOptions{})
		// One estimate stands for all: each is measured, and so differs a little.
		if hopeless, refused := errors.AsType[*mtss.HopelessError](err); refused && chunk == m.wanted[0] {
			m.obstacle(hopeless.Error())
		}
		return content, ctx.Err()
	})
}

func (m *mending) obstacle(why string) {
	if !slices.Contains(m.obstacles, why) {
		m.obstacles = append(m.obstacles, why)
	}
}

func (m *mending) lost() error {
	if len(m.location.Suspects) > m.table.Tolerance() {
		m.obstacle("more chunks changed than the signature can locate, so some of these may be intact")
	}
	lost := &layers.LostError{Obstacles: m.obstacles}
	for _, chunk := range m.wanted[:min(len(m.wanted), mostListed)] {
		lost.Blocks = append(lost.Blocks, blockName(int64(chunk)))
	}
	if len(m.wanted) > mostListed {
		lost.Obstacles = append(lost.Obstacles, fmt.Sprintf("these are only the first of at least %d", len(m.wanted)))
	}
	return lost
}
