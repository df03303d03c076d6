package mtss

import (
	"bytes"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"io"
	mathrand "math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"
	"time"
)

// baseline returns how long one core takes for a single SHA-256 over so many
// bytes. Past 1 GiB it measures that much and scales.
func baseline(size int64) time.Duration {
	measured := min(size, 1<<30)
	buf, h := make([]byte, 64<<10), sha256.New()
	start := time.Now()
	for left := measured; left > 0; left -= int64(len(buf)) {
		h.Write(buf[:min(left, int64(len(buf)))])
	}
	h.Sum(nil)
	return time.Duration(float64(time.Since(start)) * float64(size) / float64(measured))
}

// against takes turns between work and its baseline, so that both meet the same
// load, and reports the baseline and the ratio.
func against(b *testing.B, mustHash int64, work func()) {
	var plain time.Duration
	for b.Loop() {
		work()
		b.StopTimer()
		plain += baseline(mustHash)
		b.StartTimer()
	}
	b.ReportMetric(float64(plain)/float64(b.N), "baseline-ns/op")
	b.ReportMetric(float64(b.Elapsed())/float64(plain), "x-baseline")
}

// rowBytes counts each item once for each of its rows and once for h*. It
// leaves out the trees' upper levels, which are this format's own choice.
func rowBytes(t *Table) int64 {
	return int64(t.Len()) * int64(t.itemSize()) * int64(len(t.family.AppendColumn(nil, 0))+1)
}

const benchBlocks, benchTolerance = 28_561, 4

func benchTable() (blocks []Block, table *Table, mustHash int64) {
	blocks = numberedBlocks(benchBlocks)
	table = must(NewTable(blocks, benchTolerance))
	mustHash = rowBytes(table)
	for _, block := range blocks {
		mustHash += int64(digestSize + len(block.Name))
	}
	return blocks, table, mustHash
}

func BenchmarkSign(b *testing.B) {
	blocks, _, mustHash := benchTable()
	signer, _ := fixedKey(1)
	against(b, mustHash, func() {
		must(Sign(signer, "bench", Statement{Table: must(NewTable(blocks, benchTolerance))}))
	})
}

func BenchmarkLocate(b *testing.B) {
	blocks, table, mustHash := benchTable()
	signer, verifier := fixedKey(1)
	signature := must(Sign(signer, "bench", Statement{Table: table}))
	changed := []int{2, 5000, 17_004, 28_560}
	now := damage(blocks, changed...)
	against(b, mustHash, func() {
		if loc := must(must(Verify(verifier, "bench", signature)).Table.Locate(now, nil)); !slices.Equal(loc.Suspects, changed) {
			b.Fatalf("located %+v", loc)
		}
	})
}

func BenchmarkLocateMostlyAbsent(b *testing.B) {
	blocks := numberedBlocks(50_000)
	table := must(NewTable(blocks, 16))
	now := without(blocks, pick(seeded(), len(blocks), len(blocks)-100)...)
	for b.Loop() {
		must(table.Locate(now, nil))
	}
}

// All 2^24 guesses are made. Each must hash from the block to the end of its
// piece, and likewise up the tree; what comes before is not counted.
func BenchmarkSearch3Bytes(b *testing.B) {
	const index = benchBlocks / 2
	data := randomBytes(seeded(), 3*benchBlocks)
	c := correctorOf(streamTable(data, 3, benchTolerance), flip(data, 3, index), nil)
	perGuess := len(c.probes[index].commitment)
	for _, tail := range c.probes[index].newTester().tails {
		perGuess += len(tail.input)
	}
	against(b, int64(perGuess)<<24, func() {
		if found := must(c.Search(b.Context(), index, SearchOptions{Exhaustive: true})); !bytes.Equal(found, data[3*index:][:3]) {
			b.Fatalf("found %x", found)
		}
	})
	b.ReportMetric(float64(perGuess), "B/guess")
}

// The paper's Example 1, on a file: sign, damage four bytes, locate, restore.
func BenchmarkExample1(b *testing.B) {
	const size = 1 << 30
	file := must(os.Create(filepath.Join(b.TempDir(), "message")))
	defer func() { must(0, file.Close()) }()
	original := sha256.New()
	must(io.CopyN(io.MultiWriter(file, original), mathrand.NewChaCha8([32]byte{}), size))
	key := must(rsa.GenerateKey(rand.Reader, 2048))
	changed := []int{0, 123_456_789, 123_456_790, size - 1}
	toggle := func() {
		for _, i := range changed {
			one := make([]byte, 1)
			must(file.ReadAt(one, int64(i)))
			must(file.WriteAt(flip(one, 1, 0), int64(i)))
		}
	}
	metrics, start := map[string]float64{}, time.Time{}
	lap := func(name string) { metrics[name], start = time.Since(start).Seconds(), time.Now() }

	// The rows are hashed to sign and to locate, and h* again before release.
	against(b, 2*rowBytes(must(newStreamTable(size, 1, 4)))+size, func() {
		start = time.Now()
		table := must(NewStreamTable(b.Context(), io.NewSectionReader(file, 0, size), size, 1, 4))
		signature := must(Sign(NewSigner(key), "bench", Statement{Table: table}))
		lap("sign-s")
		toggle()
		defer toggle()
		table = must(Verify(must(NewVerifier(key.Public())), "bench", signature)).Table
		loc := must(table.LocateStream(b.Context(), file, size, nil))
		lap("locate-s")
		correction := must(must(table.StreamCorrector(b.Context(), file, size, nil, loc)).Correct(b.Context(), SearchOptions{}))
		restored := sha256.New()
		must(0, table.Restore(b.Context(), restored, file, size, nil, correction.Blocks))
		lap("restore-s")
		if !slices.Equal(loc.Suspects, changed) || !bytes.Equal(restored.Sum(nil), original.Sum(nil)) {
			b.Fatalf("located %+v, or restored something else", loc)
		}
		metrics["signature-B"] = float64(len(signature))
	})
	var memory runtime.MemStats
	runtime.ReadMemStats(&memory)
	metrics["process-MiB"] = float64(memory.Sys) / (1 << 20)
	for unit, value := range metrics {
		b.ReportMetric(value, unit)
	}
}
