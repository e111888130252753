// TEST(name) { CHECK(...); }, with a main that runs all tests or those named.
#pragma once

#include <stdexcept>
#include <string>

namespace hmglib::testing {

struct Test {
  Test(const char* name, void (*body)());
};

/// Named in a failure, so that a property test says which input broke it.
extern std::string current_case;

void check(bool condition, const char* text, int line);

template <class Exception, class Body>
bool throws(const std::string& words, Body body) {
  try {
    body();
  } catch (const Exception& error) {
    return std::string(error.what()).find(words) != std::string::npos;
  }
  return false;
}

}  // namespace hmglib::testing

#define TEST(name)                                      \
  void name();                                          \
  const hmglib::testing::Test name##_test(#name, name); \
  void name()

#define CHECK(...) hmglib::testing::check((__VA_ARGS__), #__VA_ARGS__, __LINE__)
