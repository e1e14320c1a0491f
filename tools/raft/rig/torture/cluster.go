package main

import (
	"encoding/json"
	"fmt"
	"log"
	"math/rand"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"tierstone/rig/process"
)

const heartbeat = 30 * time.Millisecond

type node struct {
	id        int
	arguments []string
	// The relay keeps its listener to the end, so that no other program gets the port.
	advertised string
	address    atomic.Value
	process    *process.Process
}

// Only the main goroutine changes a cluster. Clients call anyAddress.
type cluster struct {
	program, dir string
	network      *network
	nodes        []*node
	addresses    atomic.Value
	lastID       int
}

// nowhere is the address of a node that is down. Dialling it fails without a packet.
const nowhere = ""

func newCluster(program, dir string) *cluster {
	c := &cluster{program: program, dir: dir, network: newNetwork()}
	c.add(nil)
	c.add(c.nodes[0])
	c.add(c.nodes[0])
	c.awaitHealth()
	return c
}

func (c *cluster) path(n *node, suffix string) string {
	return filepath.Join(c.dir, fmt.Sprint(n.id, suffix))
}

// add starts a node with an empty directory, and does not wait for it to join.
func (c *cluster) add(seed *node) *node {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(err)
	c.lastID++
	n := &node{id: c.lastID, advertised: listener.Addr().String()}
	n.address.Store(nowhere)
	n.arguments = []string{
		"--id", fmt.Sprint(n.id), "--dir", c.path(n, ""), "--listen", "127.0.0.1:0", "--advertise", n.advertised,
		"--heartbeat-ms", fmt.Sprint(heartbeat.Milliseconds()), "--keep-log", "20", "--cache-size", "2MiB",
	}
	if seed != nil {
		n.arguments = append(n.arguments, "--join", seed.advertised)
	}
	go c.network.relay(listener, n.id, &n.address)
	c.start(n)
	c.setNodes(append(c.nodes, n))
	return n
}

func (c *cluster) setNodes(nodes []*node) {
	var addresses []string
	for _, n := range nodes {
		addresses = append(addresses, n.advertised)
	}
	c.nodes = nodes
	c.addresses.Store(addresses)
}

func (c *cluster) anyAddress() string {
	addresses := c.addresses.Load().([]string)
	return addresses[rand.Intn(len(addresses))]
}

func (c *cluster) start(n *node) {
	var err error
	n.process, err = process.Start(c.path(n, ".log"), c.program, n.arguments...)
	must(err)
	address, found := n.process.Await("listens on ")
	if !found {
		log.Fatalf("node %d does not start:\n%s", n.id, n.process.Log())
	}
	n.address.Store(address)
}

func (n *node) checkAlive() {
	if output := n.process.Log(); n.process.HasEnded() || strings.Contains(output, "panicked") {
		log.Fatalf("node %d has failed by itself:\n%s", n.id, output)
	}
}

func (n *node) kill() {
	n.checkAlive()
	n.address.Store(nowhere)
	n.process.Kill()
}

// remove returns once the cluster has let the node go, and then destroys it.
func (c *cluster) remove(n *node) {
	c.await("a removal", func() bool {
		status, _ := request(patient, "DELETE", c.anyAddress(), fmt.Sprint("/nodes/", n.id), "")
		return status == 204 || status == 404
	})
	n.kill()
	c.setNodes(c.others(n))
	must(os.RemoveAll(c.path(n, "")))
}

func (c *cluster) others(but *node) (others []*node) {
	for _, n := range c.nodes {
		if n != but {
			others = append(others, n)
		}
	}
	return others
}

type status struct {
	Role          string
	Last, Applied int
	Members       []struct{ Voter bool }
}

func (n *node) status() (s status) {
	_, body := request(patient, "GET", n.advertised, "/status", "")
	_ = json.Unmarshal([]byte(body), &s)
	return s
}

func (c *cluster) await(what string, attempt func() bool) {
	if !process.Eventually(func() bool {
		for _, n := range c.nodes {
			if n.address.Load() != nowhere {
				n.checkAlive()
			}
		}
		return attempt()
	}) {
		for _, n := range c.nodes {
			log.Printf("node %d: %+v", n.id, n.status())
		}
		log.Fatalf("gave up waiting for %s", what)
	}
}

func (c *cluster) leader() (leader *node) {
	c.await("a leader", func() bool {
		for _, leader = range c.nodes {
			if leader.status().Role == "leader" {
				return true
			}
		}
		return false
	})
	return leader
}

// awaitHealth returns once all nodes are voters, and have applied a new write.
func (c *cluster) awaitHealth() {
	mark := fmt.Sprint("/kv/mark/", time.Now().UnixNano())
	c.await("a write", func() bool {
		status, _ := request(patient, "PUT", c.anyAddress(), mark, "")
		return status == 204
	})
	for _, n := range c.nodes {
		c.await(fmt.Sprint("node ", n.id, " to catch up"), func() bool {
			voters, members := 0, n.status().Members
			for _, member := range members {
				if member.Voter {
					voters++
				}
			}
			status, _ := request(patient, "GET", n.advertised, mark+"?stale", "")
			return status == 200 && voters == len(c.nodes) && len(members) == voters
		})
	}
}

// stop returns how many snapshots all nodes, past and present, have received.
func (c *cluster) stop() (snapshots int) {
	for _, n := range c.nodes {
		n.kill()
	}
	logs, err := filepath.Glob(filepath.Join(c.dir, "*.log"))
	must(err)
	for _, path := range logs {
		text, err := os.ReadFile(path)
		must(err)
		snapshots += strings.Count(string(text), "received a snapshot")
	}
	return snapshots
}
