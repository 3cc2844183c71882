// zlib's CRC-32 by carry-less multiplication. Node 20 computes it from tables on x64, several times slower.
#include "addon.h"

#include <errno.h>

#ifdef __x86_64__
#include <immintrin.h>

// Polynomials are bit-reversed, as in zlib: the top bit is the constant term.
#define POLYNOMIAL 0xedb88320u
#define LANES 8
#define ROUND_BYTES (LANES * sizeof(__m128i))

static uint32_t times_x(uint32_t remainder, int power) {
  while (power-- > 0) remainder = (remainder >> 1) ^ (remainder & 1 ? POLYNOMIAL : 0);
  return remainder;
}

// The factors that move the two halves of a lane `bits` further on. A product of reversed numbers ends up one bit low.
static __m128i factors_for(int bits) {
  return _mm_set_epi64x((uint64_t)times_x(1u << 31, bits - 32) << 1, (uint64_t)times_x(1u << 31, bits + 32) << 1);
}

static __m128i by_round, by_lane;

__attribute__((constructor)) static void compute_factors(void) {
  by_round = factors_for(8 * ROUND_BYTES);
  by_lane = factors_for(128);
}

__attribute__((target("pclmul"))) static inline __m128i fold(__m128i lane, __m128i factors, __m128i onto) {
  return _mm_clmulepi64_si128(lane, factors, 0x00) ^ _mm_clmulepi64_si128(lane, factors, 0x11) ^ onto;
}

static uint32_t add_bytes(uint32_t remainder, const void *bytes, size_t count) {
  for (size_t i = 0; i < count; i++) remainder = times_x(remainder ^ ((const unsigned char *)bytes)[i], 8);
  return remainder;
}

// Folds the message into 16 bytes that have the same remainder, and divides only those and the last few.
__attribute__((target("pclmul"))) static uint32_t checksum(const char *bytes, size_t length) {
  if (length < ROUND_BYTES) return ~add_bytes(-1, bytes, length);
  const __m128i_u *next = (const __m128i_u *)bytes, *end = next + length / sizeof *next;
  __m128i lanes[LANES];
  for (int i = 0; i < LANES; i++) lanes[i] = *next++;
  lanes[0] ^= _mm_cvtsi32_si128(-1);
  while (end - next >= LANES) {
    for (int i = 0; i < LANES; i++) lanes[i] = fold(lanes[i], by_round, *next++);
  }
  __m128i all = lanes[0];
  for (int i = 1; i < LANES; i++) all = fold(all, by_lane, lanes[i]);
  while (next < end) all = fold(all, by_lane, *next++);
  return ~add_bytes(add_bytes(0, &all, sizeof all), end, length % sizeof *next);
}

int64_t fast_crc32(const Argument *a) {
  if (!__builtin_cpu_supports("pclmul")) return errno = ENOSYS, -1;
  return checksum(a[0].bytes, a[0].length);
}

// The arguments: the data, how far into a piece it starts, the length of a piece, and room for the results.
int64_t crc32_of_pieces(const Argument *a) {
  if (!__builtin_cpu_supports("pclmul")) return errno = ENOSYS, -1;
  if (a[1].number < 0 || a[1].number >= a[2].number) return errno = EINVAL, -1;
  size_t start = 0, end = a[2].number - a[1].number;
  for (size_t count = 0; start < a[0].length; start = end, end += a[2].number) {
    if ((count + 1) * sizeof(uint32_t) > a[3].length) return errno = EINVAL, -1;
    ((uint32_t *)a[3].bytes)[count++] = checksum(a[0].bytes + start, (end < a[0].length ? end : a[0].length) - start);
  }
  return 0;
}

#else

int64_t fast_crc32(const Argument *a) { return (void)a, errno = ENOSYS, -1; }
int64_t crc32_of_pieces(const Argument *a) { return fast_crc32(a); }

#endif
