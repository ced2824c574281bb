// All that the library asks of the operating system: threads, aligned memory, and exported names.
#pragma once
#include <stddef.h>

#if defined(_WIN32)
// Windows gets neither the headers nor the start-up code of a C library, as Zig would take minutes
// to build those. So this declares what is imported from the system's own libraries.
extern "C" {
__declspec(dllimport) void* _aligned_malloc(size_t bytes, size_t alignment);
__declspec(dllimport) void _aligned_free(void* memory);
__declspec(dllimport) void* CreateThread(void* security, size_t stack, unsigned (*run)(void*),
                                         void* given, unsigned flags, unsigned* id);
__declspec(dllimport) unsigned WaitForSingleObject(void* handle, unsigned milliseconds);
__declspec(dllimport) int CloseHandle(void* handle);
int DllMainCRTStartup(void*, unsigned, void*) { return 1; }
}

#define RB_EXPORT extern "C" __declspec(dllexport)
#else
#include <pthread.h>
#include <stdlib.h>

#define RB_EXPORT extern "C" __attribute__((visibility("default")))
#endif

namespace rb {

constexpr size_t ALIGNMENT = 64;

#if defined(_WIN32)

inline void* allocate(size_t bytes) { return _aligned_malloc(bytes, ALIGNMENT); }
inline void release(void* memory) { _aligned_free(memory); }

class Thread {
 public:
  template <class Work>
  bool start(Work& work) {
    const auto run = [](void* given) -> unsigned { return (*static_cast<Work*>(given))(), 0; };
    handle_ = CreateThread(nullptr, 0, run, &work, 0, nullptr);
    return handle_;
  }

  void join() {
    constexpr unsigned FOR_EVER = 0xFFFFFFFF;
    WaitForSingleObject(handle_, FOR_EVER);
    CloseHandle(handle_);
  }

 private:
  void* handle_;
};

#else

inline void* allocate(size_t bytes) {
  void* memory;
  return posix_memalign(&memory, ALIGNMENT, bytes) == 0 ? memory : nullptr;
}
inline void release(void* memory) { free(memory); }

class Thread {
 public:
  template <class Work>
  bool start(Work& work) {
    const auto run = [](void* given) -> void* { return (*static_cast<Work*>(given))(), nullptr; };
    return pthread_create(&handle_, nullptr, run, &work) == 0;
  }

  void join() { pthread_join(handle_, nullptr); }

 private:
  pthread_t handle_;
};

#endif

}  // namespace rb
