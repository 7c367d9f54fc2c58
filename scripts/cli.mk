# `shunt top` draws with ncurses, whose headers some systems keep in a directory of their own.
CLI_PACKAGES += ncursesw
$(B)/obj/user/cli/top/screen.o: OBJECT_FLAGS := $(shell pkg-config --cflags-only-I ncursesw)
