// The entry points that read users' keys.
#include <arpa/inet.h>

#include <cstring>

#include "bindings.h"

namespace gs::bindings {
namespace {

// Rows of NUL-padded text to 16 bytes each. Returns the first row that is no address, or -1.
i64 parse_addresses(In<u8> text, In<i64> lengths, Out<u8> packed) {
  const size_t count = lengths.size();
  require(text.ndim() == 2 && text.shape(0) == count && packed.size() == 16 * count,
          "the outputs do not match the text");
  const nb::gil_scoped_release unlocked;
  for (size_t i = 0; i < count; ++i) {
    const char* row = reinterpret_cast<const char*>(text.data()) + i * text.shape(1);
    const size_t length = strnlen(row, text.shape(1));
    if (length == text.shape(1) || i64(length) != lengths.data()[i]) return i64(i);
    u8* out = packed.data() + 16 * i;
    std::memset(out, 0, 10);
    out[10] = out[11] = 0xFF;
    const bool six = std::memchr(row, ':', length);
    if (inet_pton(six ? AF_INET6 : AF_INET, row, six ? out : out + 12) != 1) return i64(i);
  }
  return -1;
}

}  // namespace

void define_input(nb::module_& m) {
  define(m, "parse_addresses", &parse_addresses);
}

}  // namespace gs::bindings
