// The main of every test program, and the one object that holds doctest's implementation.
#define DOCTEST_CONFIG_IMPLEMENT
// Crashes are left to the sanitizers and to ptxsim, which say more.
#define DOCTEST_CONFIG_NO_POSIX_SIGNALS
#include <doctest/doctest.h>

#include "runtime/threads.hpp"

int main(int count, char** arguments) {
  // Several threads even on one core, so that parallel loops are tested as such.
  const hmglib::Job job(3, nullptr);
  return doctest::Context(count, arguments).run();
}
