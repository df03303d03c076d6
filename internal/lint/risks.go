package lint

// A risk is a set of blocks that give away more than they seem to.
type risk struct {
	// blocks are examples. One that ends in "/" stands for everything in a folder.
	blocks []string
	// executable is set if the risk needs permit: [Executable].
	executable bool
	effect     string
}

// risks are in the order of what is worth saying first.
func risks() []risk {
	return []risk{
		{blocks: []string{"env:LD_PRELOAD", "env:LD_LIBRARY_PATH", "env:LD_AUDIT", "env:GLIBC_TUNABLES", "env:GCONV_PATH"},
			effect: "which makes programs load other code"},
		{blocks: []string{"env:PATH"},
			effect: "which decides what program a name runs"},
		{blocks: []string{"env:BASH_ENV", "env:ENV", "env:NODE_OPTIONS", "env:NODE_PATH", "env:PYTHONPATH", "env:PYTHONHOME", "env:PERL5OPT",
			"env:PERL5LIB", "env:RUBYOPT", "env:RUBYLIB", "env:JAVA_TOOL_OPTIONS", "env:JDK_JAVA_OPTIONS", "env:JAVA_OPTS", "env:CLASSPATH", "env:DOTNET_STARTUP_HOOKS"},
			effect: "which makes an interpreter load other code"},
		{blocks: []string{"config:Entrypoint", "config:Cmd"},
			effect: "which decides what the container runs"},
		{blocks: []string{"config:User"},
			effect: "which can make the container run as root"},
		{blocks: []string{"config:WorkingDir", "config:Volumes"},
			effect: "which changes what files the program finds"},
		{blocks: []string{"file:/etc/ld.so.preload", "file:/etc/ld.so.cache", "file:/etc/ld.so.conf", "file:/etc/ld.so.conf.d/", "file:/etc/ld-musl-x86_64.path", "file:/etc/ld-musl-aarch64.path"},
			effect: "which makes programs load other code"},
		{blocks: []string{"file:/etc/passwd", "file:/etc/group", "file:/etc/shadow", "file:/etc/sudoers", "file:/etc/sudoers.d/", "file:/etc/pam.d/"},
			effect: "which decides who the container's user is and what it may do"},
		{blocks: []string{"file:/usr/bin/", "file:/usr/sbin/", "file:/bin/", "file:/sbin/", "file:/usr/local/bin/", "file:/usr/local/sbin/"},
			effect: "where programs are found"},
		{blocks: []string{"file:/usr/lib/", "file:/usr/lib64/", "file:/lib/", "file:/lib64/", "file:/usr/local/lib/", "file:/usr/libexec/"},
			effect: "where libraries are found, and a library need not be executable"},
		{blocks: []string{"file:/etc/profile", "file:/etc/profile.d/", "file:/etc/bash.bashrc"},
			effect: "which a shell runs, executable or not"},
		{blocks: []string{"file:/entrypoint.sh", "file:/docker-entrypoint.sh", "file:/docker-entrypoint.d/"}, executable: true,
			effect: "which many images run as their entrypoint"},
	}
}
