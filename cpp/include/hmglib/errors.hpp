// Every failure of the library is one of these exceptions.
#pragma once

#include <stdexcept>
#include <string>
#include <system_error>

namespace hmglib {

class Error : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

/// An argument has the wrong shape or value.
class InvalidArgument : public Error {
 public:
  using Error::Error;
};

/// The tolerance cannot be kept.
class ToleranceError : public Error {
 public:
  using Error::Error;
};

/// The job needs more host or device memory than it may use.
class OutOfMemory : public Error {
 public:
  using Error::Error;
};

/// The back end is missing, cannot run the request, or failed.
class BackendError : public Error {
 public:
  using Error::Error;
};

/// The system refused to read or write a file.
class FileError : public Error {
 public:
  FileError(const std::string& action, std::error_code code)
      : Error(action + ": " + code.message()), code_(code) {}
  std::error_code code() const { return code_; }

 private:
  std::error_code code_;
};

/// A file is not a saved matrix, or is truncated, corrupted or of a newer version.
class FileFormatError : public Error {
 public:
  using Error::Error;
};

}  // namespace hmglib
