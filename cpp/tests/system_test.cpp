// What runtime/os does on this system, and the whole library on top of it. Where Python's tests
// cannot run, as under Wine, this stands for them.
#include "runtime/os/system.hpp"

#include <doctest/doctest.h>

#include <algorithm>
#include <cmath>
#include <filesystem>
#include <random>
#include <thread>

#include "hmglib/hmglib.hpp"
#include "runtime/memory.hpp"
#include "runtime/os/file.hpp"
#include "runtime/portable.hpp"

namespace hmglib {
namespace {

namespace fs = std::filesystem;
using Numbers = std::vector<double>;

/// A temporary folder, whose name is in no 8-bit code page.
struct Folder {
  const std::string path =
      fs::temp_directory_path().u8string() + "/ядро-核-" + std::to_string(std::random_device()());
  Folder() { REQUIRE(fs::create_directory(fs::u8path(path))); }
  ~Folder() { fs::remove_all(fs::u8path(path)); }

  Index entries() const {
    return std::distance(fs::directory_iterator(fs::u8path(path)), fs::directory_iterator());
  }
};

void put(const std::string& path, const std::string& text) {
  os::replace_file(path, [&](const os::WriteAll& write) { write(text.data(), length(text)); });
}

std::string get(const std::string& path) {
  std::string text;
  os::with_file(path, [&](Index size, const os::ReadSome& read_some) {
    text.resize(size + 1);
    text.resize(read_some(text.data(), size + 1));
    CHECK(length(text) == size);
  });
  return text;
}

template <class Call>
int errno_from(Call call) {
  try {
    call();
  } catch (const FileError& error) {
    return error.code().value();
  }
  return 0;
}

TEST_CASE("Cores and memory") {
  CHECK(os::usable_cores() >= 1);
  CHECK(os::usable_cores() <= static_cast<int>(std::thread::hardware_concurrency()));
  CHECK(available_memory() > Index{1} << 24);
  CHECK(available_memory() < Index{1} << 48);
  for (const Index bytes : {100, 3 << 20}) {
    const Buffer buffer(bytes);
    CHECK(reinterpret_cast<std::uintptr_t>(buffer.as<char>()) % 64 == 0);
    buffer.as<char>()[bytes / 2] = 7;
    prefault(buffer.as<char>(), bytes);
    CHECK(buffer.as<char>()[bytes / 2] == 7);
  }
  CHECK_THROWS_AS(Buffer(Index{1} << 60), OutOfMemory);
}

#if defined(__linux__) && defined(__x86_64__)
TEST_CASE("The processor's vectors are those that the compiler's library finds") {
  CHECK((os::vector_level() >= os::VectorLevel::avx2) == bool(__builtin_cpu_supports("avx2")));
  CHECK((os::vector_level() == os::VectorLevel::avx512) ==
        bool(__builtin_cpu_supports("avx512vl")));
}
#endif

TEST_CASE("A file is replaced whole, or not at all") {
  const Folder folder;
  const std::string path = folder.path + "/é.hm", binary("a\r\n\n\x1a\0b", 7);
  put(path, "a longer, older text");
  put(path, binary);
  CHECK(get(path) == binary);
  CHECK(fs::file_size(fs::u8path(path)) == 7);

  const auto interrupted = [](const os::WriteAll& write) {
    write("new", 3);
    throw ToleranceError("stop");
  };
  CHECK_THROWS_AS(os::replace_file(path, interrupted), ToleranceError);
  CHECK(get(path) == binary);
  CHECK(folder.entries() == 1);
}

TEST_CASE("A path may be longer than Windows' 260 characters") {
  const Folder folder;
  const std::string path = folder.path + "/" + std::string(250, 'x');
  put(path, "text");
  CHECK(get(path) == "text");
#ifdef _WIN32
  fs::remove(LR"(\\?\)" + fs::u8path(path).lexically_normal().native());
#endif
}

TEST_CASE("Refusals have the codes of <cerrno>") {
  const Folder folder;
  CHECK(errno_from([&] { get(folder.path + "/none"); }) == ENOENT);
  CHECK(errno_from([&] { put(folder.path + "/none/file", ""); }) == ENOENT);
  CHECK(errno_from([&] { get(folder.path); }) == EISDIR);
  CHECK(errno_from([&] { put(folder.path, ""); }) == EISDIR);
  CHECK(errno_from([&] { get(""); }) == ENOENT);
  CHECK_THROWS_AS(get(std::string("a\0b", 3)), InvalidArgument);
#ifdef _WIN32
  CHECK_THROWS_AS(get("NUL"), InvalidArgument);
  CHECK(errno_from([&] { put(folder.path + "/\xff", ""); }) == EILSEQ);
#else
  CHECK_THROWS_AS(get("/dev/null"), InvalidArgument);
#endif
  CHECK(folder.entries() == 0);
}

/// Points in the unit square, a vector, and a kernel's product with it by a plain sum.
struct Sample {
  static constexpr Index n = 900;
  Numbers points = Numbers(2 * n), v = Numbers(n), exact = Numbers(n);

  explicit Sample(double (*formula)(double)) {
    Random random(0);
    for (double& coordinate : points) coordinate = random.uniform();
    for (double& element : v) element = random.uniform() - 0.25;
    for (Index i = 0; i < n; ++i) {
      for (Index j = 0; j < n; ++j)
        exact[i] += formula(distance(&points[2 * i], &points[2 * j])) * v[j];
    }
  }
  static double distance(const double* p, const double* q) {
    return std::hypot(p[0] - q[0], p[1] - q[1]);
  }
  ConstView x() const { return view(points.data(), n, 2); }

  Numbers product(const HMatrix& matrix, const Numbers& vector) const {
    Numbers out(n);
    matrix.multiply(view(vector.data(), n), view(out.data(), n));
    return out;
  }
  double error(const Numbers& got) const {
    double difference = 0, norm = 0;
    for (Index i = 0; i < n; ++i) {
      difference = std::hypot(difference, got[i] - exact[i]);
      norm = std::hypot(norm, exact[i]);
    }
    return difference / norm;
  }
};

TEST_CASE("Each format keeps the tolerance, on any number of threads and through a file") {
  const Folder folder;
  const std::pair<Kernel, double (*)(double)> cases[] = {
      {{Family::gaussian, {0.5}}, [](double r) { return std::exp(-2 * r * r); }},
      {{Family::log_distance}, [](double r) { return r > 0 ? std::log(r) : 0; }},
      // This smoothness has no formula in the library, and is tabulated.
      {{Family::matern, {3}, 1, 4.5}, [](double r) {
         return std::exp(-r) * (1 + r * (1 + r * (3.0 / 7 + r * (2.0 / 21 + r / 105))));
       }}};
  for (const auto& [kernel, formula] : cases) {
    const Sample sample(formula);
    for (const Format format : {Format::h, Format::h2, Format::spectral}) {
      for (const double tol : {1e-4, 1e-10}) {
        Options options;
        options.tol = tol;
        options.format = format;
        options.leaf_size = 24;
        options.threads = 3;
        const HMatrix matrix(kernel, sample.x(), {}, options);
        const Numbers got = sample.product(matrix, sample.v);
        CHECK(sample.error(got) <= tol);

        save(matrix, folder.path + "/K.hm");
        LoadOptions alone;
        alone.threads = 1;
        CHECK(sample.product(load(folder.path + "/K.hm", alone), sample.v) == got);
      }
    }
  }
}

TEST_CASE("A solve, the batched back end, and the caller's code on the library's threads") {
  const Sample sample([](double r) { return std::exp(-r); });
  const Kernel kernel{Family::matern, {1}, 1, 0.5};
  Options options;
  options.tol = 1e-10;
  options.threads = 3;
  const HMatrix matrix(kernel, sample.x(), {}, options);
  Numbers solution(Sample::n);
  SolveOptions system;
  system.shift = {0.1};
  solve(matrix, view(sample.exact.data(), Sample::n), view(solution.data(), Sample::n), system);
  Numbers back = sample.product(matrix, solution);
  for (Index i = 0; i < Sample::n; ++i) back[i] += 0.1 * solution[i];
  CHECK(sample.error(back) <= system.rtol);

  const auto own = [](const double* p, const double* q) {
    return std::exp(-Sample::distance(p, q));
  };
  const auto broken = [](const double*, const double*) -> double { throw std::range_error("own"); };
  CHECK(sample.error(sample.product({custom_kernel<2>(own), sample.x(), {}, options}, sample.v)) <=
        1e-10);
  CHECK_THROWS_AS(HMatrix(custom_kernel<2>(broken), sample.x(), {}, options), std::range_error);

  options.backend = "thrust-host";
  CHECK(sample.error(sample.product({kernel, sample.x(), {}, options}, sample.v)) <= 1e-10);
}

}  // namespace
}  // namespace hmglib
