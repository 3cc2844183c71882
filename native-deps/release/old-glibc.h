// Included before all C++ of a release. Debian's C++ headers are configured for a later glibc than the release is linked with.
#include <bits/c++config.h>

#undef _GLIBCXX_USE_PTHREAD_COND_CLOCKWAIT
#undef _GLIBCXX_USE_PTHREAD_MUTEX_CLOCKLOCK
#undef _GLIBCXX_USE_PTHREAD_RWLOCK_CLOCKLOCK

// The C++ library of such a system lacks this function. Without exceptions, its own version would abort too.
namespace std {
__attribute__((noreturn, visibility("hidden"))) inline void __throw_bad_array_new_length() { __builtin_abort(); }
}
