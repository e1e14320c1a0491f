package main

import (
	"bytes"
	"net"
	"regexp"
	"strconv"
	"sync"
	"sync/atomic"
)

// A network carries all traffic to the nodes. A cut holds bytes back, as TCP does when its packets
// are lost, so old messages arrive after it has healed. Clients are never cut off.
type network struct {
	changed *sync.Cond
	cuts    map[[2]int]bool
	// snapshots gets the sender and the receiver of a snapshot that begins, if somebody waits.
	snapshots chan [2]int
}

var senderHeader = regexp.MustCompile(`kvnode-from: (\d+)`)

func newNetwork() *network {
	return &network{changed: sync.NewCond(new(sync.Mutex)), cuts: map[[2]int]bool{}, snapshots: make(chan [2]int)}
}

// cut holds back the bytes that go from one node to another, be they requests or replies.
func (n *network) cut(from, to int) {
	n.changed.L.Lock()
	defer n.changed.L.Unlock()
	n.cuts[[2]int{from, to}] = true
}

func (n *network) heal() {
	n.changed.L.Lock()
	defer n.changed.L.Unlock()
	n.cuts = map[[2]int]bool{}
	n.changed.Broadcast()
}

func (n *network) awaitLink(from, to int) {
	n.changed.L.Lock()
	defer n.changed.L.Unlock()
	for n.cuts[[2]int{from, to}] {
		n.changed.Wait()
	}
}

// relay serves a node's advertised address. The node itself has a new port after each start.
func (n *network) relay(listener net.Listener, id int, address *atomic.Value) {
	for {
		near, err := listener.Accept()
		if err != nil {
			return
		}
		go func() {
			defer near.Close()
			far, err := net.Dial("tcp", address.Load().(string))
			if err != nil {
				refuse(near)
				return
			}
			defer far.Close()
			var sender atomic.Int64
			go pump(far, near, func([]byte) { n.awaitLink(id, int(sender.Load())) })
			pump(near, far, func(data []byte) {
				if sender.Load() == 0 && bytes.HasPrefix(data, []byte("POST /raft/")) {
					if match := senderHeader.FindSubmatch(data); match != nil {
						from, _ := strconv.Atoi(string(match[1]))
						sender.Store(int64(from))
					}
				}
				n.awaitLink(int(sender.Load()), id)
				if bytes.HasPrefix(data, []byte("POST /raft/snapshot")) {
					select {
					case n.snapshots <- [2]int{int(sender.Load()), id}:
					default:
					}
				}
			})
		}()
	}
}

// refuse stands for a refused connection, after which a client knows that nothing was done.
func refuse(connection net.Conn) {
	if _, err := connection.Read(make([]byte, 4096)); err == nil {
		_, _ = connection.Write([]byte("HTTP/1.1 503 Down\r\nConnection: close\r\nContent-Length: 0\r\n\r\n"))
	}
}

func pump(from, to net.Conn, before func([]byte)) {
	defer to.Close()
	buffer := make([]byte, 32<<10)
	for {
		count, err := from.Read(buffer)
		if err != nil {
			return
		}
		before(buffer[:count])
		if _, err := to.Write(buffer[:count]); err != nil {
			return
		}
	}
}
