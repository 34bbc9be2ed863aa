// Turns a typed C++ function into a Python one.
//
// Arrays pass through the buffer protocol, so one build serves every version of NumPy. An argument
// of another type or stride is copied first. A wrong shape raises ValueError, and so does an index
// out of range: no argument can make a kernel touch memory that is not its own.
#pragma once

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <array>
#include <cstdint>
#include <memory>
#include <stdexcept>
#include <string_view>
#include <tuple>
#include <typeinfo>

#include "matrices.hpp"

using Index = Py_ssize_t;

struct PythonError {};  // the interpreter has the exception already

[[noreturn, gnu::noinline]] inline void refuse(const char* why) {
  throw std::invalid_argument(why);
}

inline void require(bool condition, const char* why = "the arrays' shapes do not agree") {
  if (!condition) refuse(why);
}

struct Release {
  void operator()(PyObject* object) const { Py_DECREF(object); }
};
using Object = std::unique_ptr<PyObject, Release>;

inline Object own(PyObject* object) {
  if (!object) throw PythonError();
  return Object(object);
}

// The scalars that arrays may hold: NumPy's name, and the buffer protocol's codes.
struct Scalar {
  const char* name;
  std::string_view codes;
  Index size;
};
template <class T>
constexpr Scalar kScalar{};
template <>
constexpr Scalar kScalar<double>{"float64", "d", 8};
template <>
constexpr Scalar kScalar<float>{"float32", "f", 4};
template <>
constexpr Scalar kScalar<int64_t>{"int64", "lq", 8};
template <>
constexpr Scalar kScalar<int32_t>{"int32", "il", 4};
template <>
constexpr Scalar kScalar<uint8_t>{"uint8", "B", 1};
template <>
constexpr Scalar kScalar<bool>{"bool", "?", 1};

// The axes that an item of fixed size adds to an array's.
template <class T>
struct Layout {
  static constexpr Scalar scalar = kScalar<T>;
  static constexpr int rank = 0;
  static void write_shape(Index*) {}
};
template <int N, class T>
struct Layout<Vec<N, T>> {
  static constexpr Scalar scalar = Layout<T>::scalar;
  static constexpr int rank = 1 + Layout<T>::rank;
  static void write_shape(Index* shape) {
    *shape = N;
    Layout<T>::write_shape(shape + 1);
  }
};

inline PyObject *numpy_zeros, *numpy_array;

// An object's exported buffer. While it is held, the object cannot free or move that memory.
class View : public Py_buffer {
 public:
  View() { obj = nullptr; }
  // Only `obj` and `buf` may be read after a move, because `shape` can point into the old struct.
  View(View&& other) noexcept : Py_buffer(other) { other.obj = nullptr; }
  View& operator=(View&& other) noexcept {
    std::swap<Py_buffer>(*this, other);
    return *this;
  }
  ~View() { PyBuffer_Release(this); }

  // Says whether the object exports a buffer.
  bool hold(PyObject* object) {
    PyBuffer_Release(this);
    if (PyObject_GetBuffer(object, this, PyBUF_RECORDS_RO) == 0) return true;
    PyErr_Clear();
    return false;
  }
};

// The memory of a contiguous array, which stays valid for as long as this exists.
class Buffer {
 public:
  // A new reference to the array.
  PyObject* object() const { return Py_NewRef(view_.obj); }

 protected:
  // Fills the first `free` axes of `shape`, and checks the others.
  [[gnu::noinline]] Buffer(PyObject* object, Scalar scalar, Index* shape, int rank, int free) {
    if (view(object, scalar, shape, rank, free)) return;
    const Object arguments = own(Py_BuildValue("(Os)", object, scalar.name));
    const Object order = own(Py_BuildValue("{ss}", "order", "C"));
    const Object copy = own(PyObject_Call(numpy_array, arguments.get(), order.get()));
    require(view(copy.get(), scalar, shape, rank, free), "an argument is not an array of numbers");
  }

  [[gnu::noinline]] Buffer(Scalar scalar, Index* shape, int rank) {
    const Object sides = own(PyTuple_New(rank));
    for (int i = 0; i < rank; ++i)
      PyTuple_SetItem(sides.get(), i, own(PyLong_FromSsize_t(shape[i])).release());
    const Object zeros = own(
        scalar.codes == "d" ? PyObject_CallOneArg(numpy_zeros, sides.get())
                            : PyObject_CallFunction(numpy_zeros, "Os", sides.get(), scalar.name));
    require(view(zeros.get(), scalar, shape, rank, 0));
  }

  void* memory() const { return view_.buf; }

 private:
  // Says whether the array could be used without NumPy's help.
  bool view(PyObject* array, Scalar scalar, Index* shape, int rank, int free) {
    if (!view_.hold(array)) return false;
    require(view_.ndim == rank && std::equal(shape + free, shape + rank, view_.shape + free),
            "an array has the wrong shape");
    std::copy_n(view_.shape, free, shape);
    const std::string_view format = view_.format;
    if (view_.itemsize != scalar.size || format.size() != 1 ||
        scalar.codes.find(format) == format.npos)
      return false;
    if (PyBuffer_IsContiguous(&view_, 'C') && uintptr_t(view_.buf) % scalar.size == 0) return true;
    if (view_.len > 1024) return false;  // this copy goes item by item
    const Object copy = own(PyBytes_FromStringAndSize(nullptr, view_.len));
    if (PyBuffer_ToContiguous(PyBytes_AS_STRING(copy.get()), &view_, view_.len, 'C'))
      throw PythonError();
    return view_.hold(copy.get());
  }

  View view_;
};

template <class T, int Rank>
struct Shape {
  using Item = Layout<std::remove_const_t<T>>;
  std::array<Index, Rank + Item::rank> sides{};
  template <class... Sides>
  explicit Shape(Sides... leading) : sides{Index(leading)...} {
    Item::write_shape(sides.data() + Rank);
  }
};

// `Array<const Vec3>` is an (N, 3) argument, and `Array<float, 2>` an (H, W) result.
template <class T, int Rank = 1>
class Array : Shape<T, Rank>, public Buffer {
  using Shape<T, Rank>::sides;
  static constexpr Scalar scalar = Shape<T, Rank>::Item::scalar;

 public:
  explicit Array(PyObject* object) : Buffer(object, scalar, sides.data(), sides.size(), Rank) {
    static_assert(std::is_const_v<T>, "a kernel does not change its arguments");
  }

  // A new array of zeros.
  template <class... Sides, class = std::enable_if_t<sizeof...(Sides) == Rank>>
  explicit Array(Sides... leading)
      : Shape<T, Rank>(leading...), Buffer(scalar, sides.data(), sides.size()) {}

  Index size(int axis = 0) const { return sides[axis]; }
  T* data() const { return static_cast<T*>(memory()); }
  T* begin() const { return data(); }
  T* end() const { return data() + size(); }
  T& operator[](Index i) const { return (*this)(i); }

  template <class... Indices>
  T& operator()(Indices... indices) const {
    static_assert(sizeof...(Indices) == Rank);
    Index offset = 0, axis = 0;
    for (const Index index : std::array<Index, Rank>{Index(indices)...}) {
      require(size_t(index) < size_t(sides[axis]), "an index is out of range");
      offset = offset * sides[axis++] + index;
    }
    return data()[offset];
  }
};

using Values = Array<const double>;
using Vectors = Array<const Vec3>;
using Indices = Array<const int64_t>;
using Image = Array<const uint8_t, 2>;

// The length that these arrays must share.
template <class First, class... Others>
Index common_size(const First& first, const Others&... others) {
  require(((others.size() == first.size()) && ...));
  return first.size();
}

template <class T>
Array<T> to_array(const std::vector<T>& items) {
  Array<T> array(items.size());
  std::copy(items.begin(), items.end(), array.begin());
  return array;
}

template <class T>
T from_python(PyObject* object) {
  if constexpr (std::is_arithmetic_v<T>) {
    const T value = std::is_integral_v<T> ? T(PyNumber_AsSsize_t(object, PyExc_OverflowError))
                                          : T(PyFloat_AsDouble(object));
    if (PyErr_Occurred()) throw PythonError();
    return value;
  } else if constexpr (std::is_constructible_v<T, PyObject*>) {
    return T(object);
  } else {
    return Array<const T, 0>(object)();
  }
}

// A dataclass or a named tuple. A struct that derives from this reads its members with `field`.
class Record {
 public:
  explicit Record(PyObject* object) : object_(Py_NewRef(object)) {}

  template <class T>
  [[gnu::noinline]] T field(const char* name) const {
    return from_python<T>(own(PyObject_GetAttrString(object_.get(), name)).get());
  }

  // What a `T` makes of this record, which keeps it as it would a `functools.cached_property`.
  template <class T>
  [[gnu::noinline]] const T& cached() const {
    const char* name = typeid(T).name();
    const Object attributes = own(PyObject_GetAttrString(object_.get(), "__dict__"));
    PyObject* capsule = PyDict_GetItemString(attributes.get(), name);
    if (!PyCapsule_IsValid(capsule, name)) {
      const auto destroy = [](PyObject* old) {
        delete static_cast<T*>(PyCapsule_GetPointer(old, typeid(T).name()));
      };
      const Object made = own(PyCapsule_New(new T(object_.get()), name, destroy));
      if (PyDict_SetItemString(attributes.get(), name, capsule = made.get())) throw PythonError();
    }
    return *static_cast<T*>(PyCapsule_GetPointer(capsule, name));
  }

 private:
  Object object_;
};

inline PyObject* to_python(double value) { return own(PyFloat_FromDouble(value)).release(); }
inline PyObject* to_python(Buffer&& array) { return array.object(); }

template <int N, class T>
PyObject* to_python(const Vec<N, T>& value) {
  Array<Vec<N, T>, 0> array;
  array() = value;
  return array.object();
}

// Several results, which Python gets as a tuple. Arrays are not copied.
class Tuple {
 public:
  template <class... Items>
  Tuple(Items&&... items) : tuple_(own(PyTuple_New(sizeof...(Items)))) {
    Index place = 0;
    (PyTuple_SetItem(tuple_.get(), place++, to_python(std::move(items))), ...);
  }
  friend PyObject* to_python(Tuple&& tuple) { return tuple.tuple_.release(); }

 private:
  Object tuple_;
};

template <auto Function, class Result, class... Parameters, size_t... Place>
PyObject* call(Result (*)(Parameters...), PyObject* const* arguments,
               std::index_sequence<Place...>) {
  return to_python(Function(from_python<std::decay_t<Parameters>>(arguments[Place])...));
}

template <class Result, class... Parameters>
constexpr size_t arity(Result (*)(Parameters...)) {
  return sizeof...(Parameters);
}

template <auto Function>
PyObject* entry(PyObject*, PyObject* const* arguments, Py_ssize_t count) {
  if (size_t(count) != arity(Function))
    return PyErr_Format(PyExc_TypeError, "this kernel takes %zu arguments", arity(Function));
  try {
    return call<Function>(Function, arguments, std::make_index_sequence<arity(Function)>());
  } catch (const PythonError&) {
    return nullptr;
  } catch (const std::bad_alloc&) {
    return PyErr_NoMemory();
  } catch (const std::exception& error) {
    return PyErr_Format(PyExc_ValueError, "%s", error.what());
  }
}

inline std::vector<PyMethodDef>& methods() {
  static std::vector<PyMethodDef> all;
  return all;
}

using Entry = PyObject* (*)(PyObject*, PyObject* const*, Py_ssize_t);

inline bool define(const char* name, Entry function) {
  methods().push_back(
      {name, PyCFunction(reinterpret_cast<void (*)()>(function)), METH_FASTCALL, nullptr});
  return true;
}

#ifdef __x86_64__
template <auto Function>
[[gnu::target("avx2"), gnu::flatten]] PyObject* avx2_entry(PyObject* module,
                                                           PyObject* const* arguments,
                                                           Py_ssize_t count) {
  return entry<Function>(module, arguments, count);
}
#endif

template <auto Function>
Entry widest_entry() {
#ifdef __x86_64__
  __builtin_cpu_init();
  if (__builtin_cpu_supports("avx2")) return avx2_entry<Function>;
#endif
  return entry<Function>;
}

// These offer a function to Python. A wide kernel is compiled a second time for AVX2, and that
// copy runs only where the processor has it. It does the same arithmetic in the same order.
#define KERNEL(function) KERNEL_AS(function, #function)
#define KERNEL_AS(function, name) const bool function##_is_defined = define(name, entry<function>)
#define WIDE_KERNEL(function) \
  const bool function##_is_defined = define(#function, widest_entry<function>())
