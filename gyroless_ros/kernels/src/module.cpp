// The extension module. Each header adds its kernels as it is included.

#include "corners.hpp"
#include "elimination.hpp"
#include "estimation.hpp"
#include "evidence.hpp"
#include "factors.hpp"
#include "filter.hpp"
#include "flow.hpp"
#include "images.hpp"
#include "klt.hpp"
#include "landmarks.hpp"
#include "matching.hpp"
#include "motion_detector.hpp"
#include "neighbours.hpp"

PyMODINIT_FUNC PyInit__compiled() {
  static PyModuleDef definition{PyModuleDef_HEAD_INIT, "_compiled", nullptr, -1};
  try {
    const Object numpy = own(PyImport_ImportModule("numpy"));
    numpy_zeros = own(PyObject_GetAttrString(numpy.get(), "zeros")).release();
    numpy_array = own(PyObject_GetAttrString(numpy.get(), "array")).release();
    methods().push_back({});
    definition.m_methods = methods().data();
    Object module = own(PyModule_Create(&definition));
    const Object checksum = own(PyLong_FromUnsignedLong(SOURCE_CHECKSUM));
    if (PyModule_AddObjectRef(module.get(), "checksum", checksum.get())) return nullptr;
    if (PyModule_AddStringConstant(module.get(), "sources", SOURCE_NAMES)) return nullptr;
    return module.release();
  } catch (const PythonError&) {
    return nullptr;
  }
}
