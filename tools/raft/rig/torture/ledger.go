package main

import (
	"fmt"
	"log"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
)

// A ledger writes each of its keys once, so that no later write can hide a lost one.
type ledger struct {
	last         atomic.Int64
	acknowledged sync.Map
}

func valueOf(key string) string { return strings.Repeat(key, 10) }

func (l *ledger) write(address string) bool {
	key := fmt.Sprint("ledger/", l.last.Add(1))
	status, _ := request(hasty, "PUT", address, "/kv/"+key, valueOf(key))
	if status == 204 {
		l.acknowledged.Store(key, true)
	}
	return status == 204
}

// check looks for every acknowledged write in each node's own copy, and compares the copies.
func (l *ledger) check(c *cluster) {
	c.awaitHealth()
	var copies []map[string]string
	// A write that its client gave up on may still arrive, so compare only copies of one moment.
	c.await("the nodes to be at the same entry", func() bool {
		copies = nil
		applied := c.nodes[0].status().Applied
		for _, n := range c.nodes {
			before := n.status().Applied
			copies = append(copies, ownCopy(n))
			if before != applied || n.status().Applied != applied {
				return false
			}
		}
		return true
	})
	count := 0
	l.acknowledged.Range(func(key, _ any) bool {
		for i, rows := range copies {
			if rows[key.(string)] != valueOf(key.(string)) {
				log.Fatalf("node %d has lost %s", c.nodes[i].id, key)
			}
		}
		count++
		return true
	})
	for _, rows := range copies {
		if !reflect.DeepEqual(rows, copies[0]) {
			log.Fatal("the copies differ")
		}
	}
	if count == 0 {
		log.Fatal("no write was acknowledged")
	}
	fmt.Printf("every node has all %d acknowledged writes to keys of their own\n", count)
}

func ownCopy(n *node) map[string]string {
	rows := map[string]string{}
	for from := ""; ; {
		status, body := request(patient, "GET", n.advertised, "/kv?stale&from="+from, "")
		if status != 200 {
			log.Fatalf("node %d cannot be read: %d %s", n.id, status, body)
		}
		page := parsePage(body)
		for _, row := range page.Rows {
			rows[row.Key] = row.Value
		}
		if from = page.Next; from == "" {
			return rows
		}
	}
}
