package main

import (
	"context"
	"fmt"
	"log"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"tierstone/rig/process"
)

// etcd gets its own gRPC client, which puts all requests on one connection.
type etcdStore struct{ client *clientv3.Client }

func startEtcd(c *cluster) store {
	urls := freeURLs(2 * nodes)
	forClients, forPeers := urls[:nodes], urls[nodes:]
	var members []string
	for node, url := range forPeers {
		members = append(members, fmt.Sprint(node, "=", url))
	}
	for node := range forPeers {
		c.start(node, *etcd, "--name", fmt.Sprint(node), "--data-dir", c.path(node, ""),
			"--listen-client-urls", forClients[node], "--advertise-client-urls", forClients[node],
			"--listen-peer-urls", forPeers[node], "--initial-advertise-peer-urls", forPeers[node],
			"--initial-cluster", strings.Join(members, ","))
	}
	var leader *clientv3.Client
	for _, p := range c.processes {
		p.Await("ready to serve client requests")
	}
	if !process.Eventually(func() bool {
		for _, url := range forClients {
			if leader = connectIfLeader(url); leader != nil {
				return true
			}
		}
		return false
	}) {
		log.Fatalf("etcd has no leader: see %s", c.dir)
	}
	return etcdStore{leader}
}

func connectIfLeader(url string) *clientv3.Client {
	client, err := clientv3.New(clientv3.Config{Endpoints: []string{url}})
	must(err)
	limited, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	if status, err := client.Status(limited, url); err == nil && status.Leader == status.Header.MemberId {
		return client
	}
	must(client.Close())
	return nil
}

func (s etcdStore) put(key string, value []byte) error {
	_, err := s.client.Put(context.Background(), key, string(value))
	return err
}

func (s etcdStore) get(key string) ([]byte, error) {
	response, err := s.client.Get(context.Background(), key)
	if err != nil || len(response.Kvs) == 0 {
		return nil, err
	}
	return response.Kvs[0].Value, nil
}

func (s etcdStore) close() { must(s.client.Close()) }
