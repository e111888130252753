#include <windows.h>

#include <algorithm>
#include <atomic>
#include <vector>

#include "runtime/os/file.hpp"

namespace hmglib::os {
namespace {

// Virus scanners and indexers hold a file for a moment, which blocks a rename. These are choices.
constexpr int kRenameAttempts = 20;
constexpr DWORD kRenamePauseMilliseconds = 25;

int errno_of(DWORD error) {
  switch (error) {
    case ERROR_FILE_NOT_FOUND:
    case ERROR_PATH_NOT_FOUND:
    case ERROR_INVALID_DRIVE:
    case ERROR_BAD_NETPATH:
    case ERROR_BAD_NET_NAME:
      return ENOENT;
    case ERROR_ACCESS_DENIED:
    case ERROR_SHARING_VIOLATION:
    case ERROR_LOCK_VIOLATION:
      return EACCES;
    case ERROR_DISK_FULL:
    case ERROR_HANDLE_DISK_FULL:
      return ENOSPC;
    case ERROR_INVALID_NAME:
    case ERROR_BAD_PATHNAME:
      return EINVAL;
    case ERROR_WRITE_PROTECT:
      return EROFS;
    case ERROR_DIRECTORY:
      return ENOTDIR;
    case ERROR_FILENAME_EXCED_RANGE:
      return ENAMETOOLONG;
    case ERROR_CANT_RESOLVE_FILENAME:
      return ELOOP;
    case ERROR_TOO_MANY_OPEN_FILES:
      return EMFILE;
    case ERROR_NO_UNICODE_TRANSLATION:
      return EILSEQ;
    default:
      return EIO;
  }
}

class WindowsFile : public FileAction {
 public:
  using FileAction::FileAction;
  ~WindowsFile() { close(); }
  WindowsFile(const WindowsFile&) = delete;
  WindowsFile& operator=(const WindowsFile&) = delete;

  void check(bool succeeded) const {
    if (!succeeded) fail(errno_of(GetLastError()));
  }

  /// The text of call(buffer, room), which returns its length, or the room that it needs.
  template <class Call>
  std::wstring text_of(Call call) const {
    for (std::wstring text(MAX_PATH, L'\0');;) {
      const auto room = static_cast<DWORD>(text.size()), size = call(text.data(), room);
      check(size > 0);
      text.resize(size);
      if (size < room) return text;
    }
  }

  /// Absolute, in UTF-16, and with the prefix that lifts the limit of 260 characters.
  std::wstring native(const std::string& path) const {
    std::wstring wide(path.size(), L'\0');
    const int room = static_cast<int>(path.size());
    const int size =
        MultiByteToWideChar(CP_UTF8, MB_ERR_INVALID_CHARS, path.data(), room, wide.data(), room);
    check(size > 0);
    const std::wstring full = text_of(
        [&](wchar_t* to, DWORD most) { return GetFullPathNameW(wide.c_str(), most, to, nullptr); });
    if (full.rfind(LR"(\\?\)", 0) == 0 || full.rfind(LR"(\\.\)", 0) == 0) return full;
    return full.rfind(LR"(\\)", 0) == 0 ? LR"(\\?\UNC)" + full.substr(1) : LR"(\\?\)" + full;
  }

  /// False if there is no such file. Any other file than a regular one is refused.
  bool open_regular(const std::wstring& path, DWORD access) {
    // A folder opens only with "backup semantics".
    handle =
        CreateFileW(path.c_str(), access, FILE_SHARE_READ | FILE_SHARE_WRITE | FILE_SHARE_DELETE,
                    nullptr, OPEN_EXISTING, FILE_FLAG_BACKUP_SEMANTICS, nullptr);
    const DWORD error = handle == INVALID_HANDLE_VALUE ? GetLastError() : ERROR_SUCCESS;
    if (error == ERROR_FILE_NOT_FOUND) return false;
    if (error == ERROR_SUCCESS && GetFileType(handle) != FILE_TYPE_DISK) refuse_irregular();
    const DWORD attributes = GetFileAttributesW(path.c_str());
    if (attributes != INVALID_FILE_ATTRIBUTES && (attributes & FILE_ATTRIBUTE_DIRECTORY)) {
      fail(EISDIR);
    }
    if (error != ERROR_SUCCESS) fail(errno_of(error));
    return true;
  }

  /// `permissions` is a security descriptor, or empty for those of the folder.
  std::wstring create_temporary(const std::wstring& folder, std::vector<char> permissions) {
    static std::atomic<Index> serial{0};
    SECURITY_ATTRIBUTES security{sizeof security,
                                 permissions.empty() ? nullptr : permissions.data(), FALSE};
    for (;;) {
      const std::string name = temporary_name(GetCurrentProcessId(), serial++);
      const std::wstring path = folder + std::wstring(name.begin(), name.end());
      handle = CreateFileW(path.c_str(), GENERIC_WRITE, 0, &security, CREATE_NEW,
                           FILE_ATTRIBUTE_NORMAL, nullptr);
      if (handle != INVALID_HANDLE_VALUE) return path;
      check(GetLastError() == ERROR_FILE_EXISTS);
    }
  }

  void close() {
    if (handle != INVALID_HANDLE_VALUE) CloseHandle(handle);
    handle = INVALID_HANDLE_VALUE;
  }

  HANDLE handle = INVALID_HANDLE_VALUE;
};

/// Empty on a file system that has no access lists.
std::vector<char> permissions_of(const std::wstring& path) {
  DWORD size = 0;
  GetFileSecurityW(path.c_str(), DACL_SECURITY_INFORMATION, nullptr, 0, &size);
  std::vector<char> descriptor(size);
  if (!GetFileSecurityW(path.c_str(), DACL_SECURITY_INFORMATION, descriptor.data(), size, &size)) {
    descriptor.clear();
  }
  return descriptor;
}

DWORD one_call(Index count) { return static_cast<DWORD>(std::min(count, kMostBytesPerCall)); }

}  // namespace

void with_file(const std::string& path, const std::function<void(Index, const ReadSome&)>& use) {
  WindowsFile file("read", path);
  if (!file.open_regular(file.native(path), GENERIC_READ)) file.fail(ENOENT);
  LARGE_INTEGER size{};
  file.check(GetFileSizeEx(file.handle, &size));
  use(size.QuadPart, [&](char* to, Index count) {
    DWORD got = 0;
    file.check(ReadFile(file.handle, to, one_call(count), &got, nullptr));
    return Index{got};
  });
}

void replace_file(const std::string& path, const std::function<void(const WriteAll&)>& fill) {
  WindowsFile file("write", path);
  std::wstring target = file.native(path);
  std::vector<char> permissions;
  if (file.open_regular(target, GENERIC_WRITE)) {
    // Some virtual drives cannot name a handle's file, so only a link is asked for that.
    if (GetFileAttributesW(target.c_str()) & FILE_ATTRIBUTE_REPARSE_POINT) {
      target = file.text_of([&](wchar_t* to, DWORD most) {
        return GetFinalPathNameByHandleW(file.handle, to, most, FILE_NAME_NORMALIZED);
      });
    }
    file.close();
    permissions = permissions_of(target);
  }
  const std::wstring temporary =
      file.create_temporary(target.substr(0, target.rfind(L'\\') + 1), std::move(permissions));
  try {
    fill([&](const char* from, Index count) {
      for (DWORD put = 0; count > 0; from += put, count -= put) {
        file.check(WriteFile(file.handle, from, one_call(count), &put, nullptr));
      }
    });
    file.check(FlushFileBuffers(file.handle));
    file.close();
    for (int attempt = 1; !MoveFileExW(temporary.c_str(), target.c_str(),
                                       MOVEFILE_REPLACE_EXISTING | MOVEFILE_WRITE_THROUGH);
         ++attempt) {
      file.check(errno_of(GetLastError()) == EACCES && attempt < kRenameAttempts);
      Sleep(kRenamePauseMilliseconds);
    }
  } catch (...) {
    file.close();
    DeleteFileW(temporary.c_str());
    throw;
  }
}

}  // namespace hmglib::os
