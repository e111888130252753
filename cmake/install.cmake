# The C++ library for find_package(hmglib). Wheels take the component "python" only.
include(CMakePackageConfigHelpers)
include(GNUInstallDirs)

set(package_dir "${CMAKE_INSTALL_LIBDIR}/cmake/hmglib")
install(TARGETS hmglib EXPORT hmglib ARCHIVE COMPONENT cpp
        INCLUDES DESTINATION "${CMAKE_INSTALL_INCLUDEDIR}")
install(DIRECTORY cpp/include/hmglib TYPE INCLUDE COMPONENT cpp)
install(EXPORT hmglib NAMESPACE hmglib:: FILE hmglib-targets.cmake DESTINATION "${package_dir}"
        COMPONENT cpp)

write_basic_package_version_file("${PROJECT_BINARY_DIR}/hmglib-config-version.cmake"
                                 COMPATIBILITY SameMajorVersion)
install(FILES cmake/hmglib-config.cmake "${PROJECT_BINARY_DIR}/hmglib-config-version.cmake"
        DESTINATION "${package_dir}" COMPONENT cpp)
install(FILES LICENSE TYPE DOC COMPONENT cpp)
