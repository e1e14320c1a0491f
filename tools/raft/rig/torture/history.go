package main

import (
	"fmt"
	"log"
	"math"
	"math/rand"
	"net/http"
	"path/filepath"
	"sync"
	"time"

	"github.com/anishathalye/porcupine"
)

// The search grows exponentially with the writes of unknown outcome, so after a few of them, or
// many others, the clients move on to a new pair of keys.
const (
	mostOperations = 1000
	mostUnknown    = 6
)

// A history has the operations on each pair of keys.
type history struct {
	start   time.Time
	mutex   sync.Mutex
	groups  [][]porcupine.Operation
	unknown int
}

func newHistory() *history {
	return &history{start: time.Now(), groups: make([][]porcupine.Operation, 1)}
}

func (h *history) presentGroup() int {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	if len(h.groups[len(h.groups)-1]) >= mostOperations || h.unknown >= mostUnknown {
		h.groups, h.unknown = append(h.groups, nil), 0
	}
	return len(h.groups) - 1
}

// record performs an operation, and reports whether its outcome is known.
func (h *history) record(client, group int, in input, send sender) (output, bool) {
	call := int64(time.Since(h.start))
	out, recorded := in.perform(group, send)
	operation := porcupine.Operation{ClientId: client, Input: in, Call: call, Output: out, Return: int64(time.Since(h.start))}
	if !recorded {
		return out, false
	}
	h.mutex.Lock()
	defer h.mutex.Unlock()
	if out.status == unknown {
		// It may take effect at any time, and after all else is as good as never.
		operation.Return = math.MaxInt64
		if group == len(h.groups)-1 {
			h.unknown++
		}
	}
	h.groups[group] = append(h.groups[group], operation)
	return out, out.status != unknown
}

func through(client *http.Client, address, query string) sender {
	return func(method, path, body string) (int, string) {
		return request(client, method, address, path+query, body)
	}
}

// A user makes random requests, and bases its swaps on what it last saw.
type user struct {
	id, writes int
	history    *history
	seen       pair
}

func (u *user) step(address string) bool {
	in := input{kind: []kind{get, get, scan, put, swap, swap}[rand.Intn(6)], key: rand.Intn(2)}
	if in.kind == put || in.kind == swap {
		in.expected = u.seen[in.key]
		if u.writes++; rand.Intn(10) > 0 {
			in.value = fmt.Sprint(u.id, "-", u.writes)
		}
	}
	out, known := u.history.record(u.id, u.history.presentGroup(), in, through(hasty, address, ""))
	if out.status == 204 {
		u.seen[in.key] = in.value
	} else if known && out.status != 412 {
		u.seen[in.key] = out.seen[in.key]
	}
	return known
}

// insist repeats an operation until its outcome is known.
func (h *history) insist(c *cluster, group int, in input, address func() string) {
	c.await(fmt.Sprint("a ", in.kind), func() bool {
		_, known := h.record(0, group, in, through(patient, address(), ""))
		return known
	})
}

// readAll ends each pair's history with a read, which must still find its last write.
func (h *history) readAll(c *cluster) {
	for group := range h.groups {
		h.insist(c, group, input{kind: scan}, c.anyAddress)
	}
}

func (h *history) check(dir string) {
	known, unsure := 0, 0
	for group, operations := range h.groups {
		if result := porcupine.CheckOperationsTimeout(model, operations, 5*time.Minute); result != porcupine.Ok {
			path := filepath.Join(dir, "history.html")
			_, details := porcupine.CheckOperationsVerbose(model, operations, time.Minute)
			must(porcupine.VisualizePath(model, details, path))
			log.Fatalf("Porcupine's verdict on pair %d is %s: see %s", group, result, path)
		}
		for _, operation := range operations {
			if operation.Output.(output).status == unknown {
				unsure++
			} else {
				known++
			}
		}
	}
	fmt.Printf("%d operations, and %d writes of unknown outcome, are linearizable\n", known, unsure)
}

// checkThatAStaleReadIsFound reads the own copy of a node that was cut off before a pair's first write.
func (h *history) checkThatAStaleReadIsFound(c *cluster) {
	group := len(h.groups)
	h.groups = append(h.groups, nil)
	behind := c.others(c.leader())[0]
	ahead := func() string { return c.others(behind)[rand.Intn(2)].advertised }
	c.isolate(behind)
	defer c.network.heal()
	h.insist(c, group, input{kind: put, value: "new"}, ahead)
	h.insist(c, group, input{kind: get}, ahead)
	if !porcupine.CheckOperations(model, h.groups[group]) {
		log.Fatal("the history before the stale read is not linearizable")
	}
	h.record(0, group, input{kind: get}, through(patient, behind.advertised, "?stale"))
	if porcupine.CheckOperations(model, h.groups[group]) {
		log.Fatalf("a stale read went unnoticed: %v", h.groups[group])
	}
	fmt.Println("a deliberately stale read is found")
}
