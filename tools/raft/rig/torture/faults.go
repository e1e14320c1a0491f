package main

import (
	"fmt"
	"math/rand"
	"syscall"
	"time"
)

// Each fault leaves three nodes running, and the network whole.
var faults = []struct {
	name   string
	strike func(*cluster, *rand.Rand)
}{
	{"kill the leader", func(c *cluster, r *rand.Rand) { c.killFor(span(r), c.leader()) }},
	{"kill a follower", func(c *cluster, r *rand.Rand) { c.killFor(span(r), c.follower(r)) }},
	{"kill all", func(c *cluster, r *rand.Rand) { c.killFor(0, c.nodes...) }},
	{"pause the leader", func(c *cluster, r *rand.Rand) { pause(c.leader(), span(r)) }},
	{"pause a follower", func(c *cluster, r *rand.Rand) { pause(c.follower(r), span(r)) }},
	{"isolate the leader", func(c *cluster, r *rand.Rand) { c.isolate(c.leader()); c.healAfter(span(r)) }},
	{"isolate a follower", func(c *cluster, r *rand.Rand) { c.isolate(c.follower(r)); c.healAfter(span(r)) }},
	{"cut some links in one direction", cutAtRandom},
	{"kill one side of a snapshot", interruptSnapshot},
	{"remove a node, then add one", func(c *cluster, r *rand.Rand) { c.remove(c.any(r)); c.add(c.any(r)) }},
	{"add a node, then remove one, with kills", replaceAmidKills},
}

// span is from too short for an election to long enough for the new leader to purge its log.
func span(r *rand.Rand) time.Duration {
	return time.Duration(5+r.Intn(35)) * heartbeat
}

func (c *cluster) any(r *rand.Rand) *node {
	return c.nodes[r.Intn(len(c.nodes))]
}

func (c *cluster) follower(r *rand.Rand) *node {
	followers := c.others(c.leader())
	return followers[r.Intn(len(followers))]
}

func (c *cluster) killFor(span time.Duration, nodes ...*node) {
	for _, n := range nodes {
		n.kill()
	}
	time.Sleep(span)
	for _, n := range nodes {
		c.start(n)
	}
}

func pause(n *node, span time.Duration) {
	n.process.Signal(syscall.SIGSTOP)
	time.Sleep(span)
	n.process.Signal(syscall.SIGCONT)
}

func (c *cluster) isolate(n *node) {
	for _, other := range c.others(n) {
		c.network.cut(n.id, other.id)
		c.network.cut(other.id, n.id)
	}
}

func (c *cluster) healAfter(span time.Duration) {
	time.Sleep(span)
	c.network.heal()
}

func cutAtRandom(c *cluster, r *rand.Rand) {
	for i := 0; i < 2; i++ {
		from := c.any(r)
		c.network.cut(from.id, c.others(from)[r.Intn(2)].id)
	}
	c.healAfter(span(r))
}

func interruptSnapshot(c *cluster, r *rand.Rand) {
	behind, side, delay := c.follower(r), r.Intn(2), time.Duration(r.Intn(60))*time.Millisecond
	c.killFor(20*heartbeat, behind)
	select {
	case ends := <-c.network.snapshots:
		time.Sleep(delay)
		for _, n := range c.nodes {
			if n.id == ends[side] {
				c.killFor(0, n)
			}
		}
	case <-time.After(10 * heartbeat):
	}
}

func replaceAmidKills(c *cluster, r *rand.Rand) {
	old := c.any(r)
	c.add(c.any(r))
	time.Sleep(time.Duration(r.Intn(150)) * time.Millisecond)
	c.killFor(0, c.any(r))
	c.awaitHealth()

	leader := c.leader()
	go request(patient, "DELETE", leader.advertised, fmt.Sprint("/nodes/", old.id), "")
	time.Sleep(time.Duration(r.Intn(5000)) * time.Microsecond)
	c.killFor(0, leader)
	c.remove(old)
}
