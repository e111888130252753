// Where the pieces of bands put their partial sums, and the launch that adds them up.
#include "backends/batched/cuda/bands.hpp"

namespace hmglib::gpu {
namespace {

static_assert(kChunk == kWarp);

/// A warp owns a chunk of one vector. Its lanes fetch 32 terms at once, and then share them in
/// turn.
__global__ void __launch_bounds__(kThreadsPerBlock)
    add_partial_sums(Cover::View cover, Index chunks, const PartialSums::Term* terms,
                     Vectors partial, Vectors y) {
  const Index warp = (Index{blockIdx.x} * kThreadsPerBlock + threadIdx.x) / kWarp;
  const Index c = warp / y.width, k = warp % y.width;
  if (c >= chunks) return;
  const int lane = threadIdx.x % kWarp;
  const Index first = cover.chunks[c] * kChunk, end = cover.starts[c + 1];
  const bool exists = first + lane < y.length;
  const double* const own = &partial(first + lane, k);
  double sum = exists ? y(first + lane, k) : 0;
  for (Index m = cover.starts[c]; m < end; m += kWarp) {
    const int count = static_cast<int>(lesser(end - m, Index{kWarp}));
    const Index member = cover.members[m + lesser(lane, count - 1)];
    const PartialSums::Term term = terms[member];
    const Range range = cover.ranges[member];
    const unsigned lanes = kAllLanes << greater(range.begin - first, Index{0}) &
                           kAllLanes >> greater(first + kWarp - range.end, Index{0});
    for (int t = 0; t < count; ++t) {
      const double* from = own + __shfl_sync(kAllLanes, term.shift, t);
      const int copies = __shfl_sync(kAllLanes, term.copies, t);
      const int stride = __shfl_sync(kAllLanes, term.stride, t);
      if (__shfl_sync(kAllLanes, lanes, t) >> lane & 1) {
        for (int copy = 0; copy < copies; ++copy, from += stride) sum += *from;
      }
    }
  }
  if (exists) y(first + lane, k) = sum;
}

}  // namespace

PartialSums::PartialSums(const std::vector<Range>& ranges, const std::vector<Term>& terms)
    : terms_(terms) {
  if (!ranges.empty()) cover_ = make_cover(Array<Range>(ranges));
}

void PartialSums::add(Vectors partial, Vectors y) const {
  launch_blocks(add_partial_sums, divide_up(cover_.threads() * y.width, kThreadsPerBlock),
                kThreadsPerBlock, 0, cover_.view(), cover_.chunks.size(), terms_.data(), partial,
                y);
}

BandBatch::BandBatch(std::vector<Band>& bands, const std::vector<Run>& runs, bool joint)
    : runs_(runs), joint_(joint) {
  std::vector<int> owners;
  std::vector<Range> ranges[2];
  std::vector<PartialSums::Term> terms[2];
  for (Index b = 0; b < length(bands); ++b) {
    Band& band = bands[b];
    const auto [height, width, single] = band.layout;
    const int down = band.pieces_down(), across = band.pieces_across();
    band.first_piece = static_cast<int>(owners.size());
    owners.insert(owners.end(), Index{down} * across, static_cast<int>(b));
    band.row_sums = partial_sums_;
    band.column_sums = partial_sums_ + Index{across} * height;
    partial_sums_ += band.partial_sums();
    entries_ += Index{height} * width;
    (single ? has_single_ : has_double_) = true;

    ranges[0].push_back({band.output, band.output + height});
    terms[0].push_back({band.row_sums - band.output, across, height});
    for (Index r = band.first_run, begin = 0; begin < width; begin = runs[r++].end) {
      if (runs[r].diagonal) continue;
      ranges[!joint].push_back({runs[r].shift + begin, runs[r].shift + runs[r].end});
      terms[!joint].push_back({band.column_sums - runs[r].shift, down, width});
    }
  }
  bands_ = Array<Band>(bands);
  owners_ = Array<int>(owners);
  for (int side = 0; side < 2; ++side) sums_[side] = PartialSums(ranges[side], terms[side]);
}

}  // namespace hmglib::gpu
