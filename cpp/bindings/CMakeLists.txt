file(GLOB sources CONFIGURE_DEPENDS *.cpp)
pybind11_add_module(_cpu MODULE NO_EXTRAS ${sources})
target_include_directories(_cpu PRIVATE ../src)
target_include_directories(_cpu SYSTEM PRIVATE "${HMGLIB_DLPACK_DIR}")
target_compile_definitions(_cpu PRIVATE HMGLIB_VERSION="${PROJECT_VERSION}")
# No hot loop lives here, and pybind11 is slow to optimise.
target_compile_options(_cpu PRIVATE -O1)
target_link_libraries(_cpu PRIVATE hmglib)
install(TARGETS _cpu DESTINATION hmglib_py COMPONENT python)
