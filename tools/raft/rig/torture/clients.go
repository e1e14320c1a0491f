package main

import (
	"encoding/json"
	"io"
	"log"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

var (
	transport = &http.Transport{MaxIdleConnsPerHost: 16, IdleConnTimeout: 5 * time.Second}
	// A hasty client soon tries another node, so some are at work on each side of a fault.
	hasty   = &http.Client{Transport: transport, Timeout: 10 * heartbeat}
	patient = &http.Client{Transport: transport, Timeout: 20 * time.Second}
)

// unknown stands for a request that may or may not take effect.
const unknown = 504

// request follows redirects.
func request(client *http.Client, method, address, path, body string) (status int, reply string) {
	message, err := http.NewRequest(method, "http://"+address+path, strings.NewReader(body))
	must(err)
	response, err := client.Do(message)
	if err != nil {
		return unknown, ""
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if err != nil {
		return unknown, ""
	}
	if response.StatusCode == 400 || response.StatusCode == 500 {
		log.Fatalf("%s %s: %s: %s", method, path, response.Status, text)
	}
	return response.StatusCode, string(text)
}

type page struct {
	Rows []struct{ Key, Value string }
	Next string
}

func parsePage(body string) (p page) {
	must(json.Unmarshal([]byte(body), &p))
	return p
}

// runClients returns the function that stops them.
func runClients(c *cluster, h *history, l *ledger) func() {
	var stopped atomic.Bool
	var running sync.WaitGroup
	run := func(step func() bool) {
		running.Add(1)
		go func() {
			defer running.Done()
			for !stopped.Load() {
				if !step() {
					time.Sleep(heartbeat)
				}
				time.Sleep(5 * time.Millisecond)
			}
		}()
	}
	for id := 0; id < 8; id++ {
		user := &user{id: id, history: h}
		run(func() bool { return user.step(c.anyAddress()) })
	}
	for i := 0; i < 2; i++ {
		run(func() bool { return l.write(c.anyAddress()) })
	}
	return func() {
		stopped.Store(true)
		running.Wait()
	}
}
