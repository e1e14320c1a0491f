package main

import (
	"fmt"
	"net"
	"os"
	"path/filepath"

	"tierstone/rig/process"
)

const nodes = 3

// A cluster is the processes and the files of one run.
type cluster struct {
	dir       string
	processes []*process.Process
}

func (c *cluster) path(node int, suffix string) string {
	return filepath.Join(c.dir, fmt.Sprint(node, suffix))
}

func (c *cluster) start(node int, program string, arguments ...string) *process.Process {
	p, err := process.Start(c.path(node, ".log"), program, arguments...)
	must(err)
	c.processes = append(c.processes, p)
	return p
}

func (c *cluster) destroy() {
	for _, p := range c.processes {
		p.Kill()
	}
	must(os.RemoveAll(c.dir))
}

func freeURLs(count int) (urls []string) {
	for len(urls) < count {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		must(err)
		defer listener.Close()
		urls = append(urls, "http://"+listener.Addr().String())
	}
	return urls
}
