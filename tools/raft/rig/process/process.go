// Package process runs servers that end with the program that started them.
package process

import (
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"
)

// Patience bounds every wait for a server.
const Patience = 2 * time.Minute

// A Process is a running server.
type Process struct {
	command *exec.Cmd
	log     string
	start   int
	ended   chan struct{}
}

// Start runs a program, and adds its output to the file log.
func Start(log, program string, arguments ...string) (*Process, error) {
	file, err := os.OpenFile(log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	p := &Process{command: exec.Command(program, arguments...), log: log, ended: make(chan struct{})}
	p.start = len(p.Log())
	p.command.Stdout, p.command.Stderr = file, file
	p.command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := p.command.Start(); err != nil {
		return nil, err
	}
	go func() {
		_ = p.command.Wait()
		close(p.ended)
	}()
	return p, nil
}

// Log is the output since the start.
func (p *Process) Log() string {
	text, _ := os.ReadFile(p.log)
	return string(text[p.start:])
}

// Await waits for a line with these words, and returns the rest of it.
func (p *Process) Await(words string) (rest string, found bool) {
	Eventually(func() bool {
		ended := p.HasEnded()
		_, after, _ := strings.Cut(p.Log(), words)
		rest, _, found = strings.Cut(after, "\n")
		return found || ended
	})
	return rest, found
}

// HasEnded reports whether the process is gone.
func (p *Process) HasEnded() bool {
	select {
	case <-p.ended:
		return true
	default:
		return false
	}
}

// Signal sends a signal, unless the process is gone.
func (p *Process) Signal(signal syscall.Signal) {
	_ = p.command.Process.Signal(signal)
}

// Kill is kill -9, and waits for the end.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	<-p.ended
}

// Eventually repeats attempt until it succeeds, and reports whether that was in time.
func Eventually(attempt func() bool) bool {
	for start := time.Now(); time.Since(start) < Patience; time.Sleep(10 * time.Millisecond) {
		if attempt() {
			return true
		}
	}
	return false
}
