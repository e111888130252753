#include "harness.hpp"

#include <algorithm>
#include <cstdio>
#include <utility>
#include <vector>

#include "runtime/threads.hpp"

namespace hmglib::testing {
namespace {

std::vector<std::pair<std::string, void (*)()>>& tests() {
  static std::vector<std::pair<std::string, void (*)()>> all;
  return all;
}

}  // namespace

std::string current_case;

Test::Test(const char* name, void (*body)()) { tests().emplace_back(name, body); }

void check(bool condition, const char* text, int line) {
  if (!condition) throw std::runtime_error("line " + std::to_string(line) + ": " + text);
}

}  // namespace hmglib::testing

int main(int count, char** names) {
  using namespace hmglib;
  const Job job(3, nullptr);
  int ran = 0, failed = 0;
  for (const auto& [name, body] : testing::tests()) {
    if (count > 1 && std::find(names + 1, names + count, name) == names + count) continue;
    testing::current_case.clear();
    ++ran;
    try {
      body();
      std::printf("ok      %s\n", name.c_str());
    } catch (const std::exception& error) {
      std::printf("FAILED  %s [%s] %s\n", name.c_str(), testing::current_case.c_str(),
                  error.what());
      ++failed;
    }
    std::fflush(stdout);
  }
  return ran == 0 || failed > 0;
}
