package main

import (
	"bytes"
	"fmt"
	"io"
	"log"
	"net/http"
)

type kvnodeStore struct {
	client *http.Client
	prefix string
}

func startKvnode(c *cluster) store {
	var first string
	for node := 0; node < nodes; node++ {
		arguments := []string{"--id", fmt.Sprint(node + 1), "--dir", c.path(node, ""), "--listen", "127.0.0.1:0"}
		var ready bool
		if node == 0 {
			first, ready = c.start(node, *kvnode, arguments...).Await("listens on ")
		} else {
			_, ready = c.start(node, *kvnode, append(arguments, "--join", first)...).Await("has joined")
		}
		if !ready {
			log.Fatalf("a kvnode does not start: see %s", c.dir)
		}
	}
	return &kvnodeStore{&http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: *clients}}, "http://" + first + "/kv/"}
}

func (s *kvnodeStore) send(method, key string, value []byte) ([]byte, error) {
	request, err := http.NewRequest(method, s.prefix+key, bytes.NewReader(value))
	if err != nil {
		return nil, err
	}
	response, err := s.client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if response.StatusCode >= 300 {
		return nil, fmt.Errorf("%s: %s", response.Status, body)
	}
	return body, err
}

func (s *kvnodeStore) put(key string, value []byte) error {
	_, err := s.send("PUT", key, value)
	return err
}

func (s *kvnodeStore) get(key string) ([]byte, error) { return s.send("GET", key, nil) }

func (s *kvnodeStore) close() { s.client.CloseIdleConnections() }
