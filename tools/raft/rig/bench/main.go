// Bench compares three kvnodes with three etcd nodes on loopback. Each run has a new cluster, and
// the runs are interleaved.
package main

import (
	"bytes"
	"flag"
	"fmt"
	"log"
	"math/rand"
	"os"
	"sort"
	"sync"
	"time"
)

var (
	clients   = flag.Int("clients", 64, "how many requests are in flight")
	rounds    = flag.Int("rounds", 3, "how many runs each server gets")
	duration  = flag.Duration("time", 8*time.Second, "how long each workload is measured")
	valueSize = flag.Int("value-size", 256, "bytes in a value")
	keys      = flag.Int("keys", 20_000, "how many keys there are")
	parent    = flag.String("dir", "/var/tmp", "where the data goes, which should be on a real disk")
	kvnode    = flag.String("kvnode", "kvnode", "our server")
	etcd      = flag.String("etcd", "etcd", "the other server")
)

// A store is a running cluster, with a client that talks to its leader.
type store interface {
	put(key string, value []byte) error
	get(key string) ([]byte, error)
	close()
}

var workloads = []struct {
	name   string
	writes float64
}{{"Writes", 1}, {"Half reads", 0.5}, {"Reads", 0}}

type result struct{ rate, median, p99 float64 }

func main() {
	flag.Parse()
	servers := []struct {
		name  string
		start func(*cluster) store
	}{{"kvnode", startKvnode}, {"etcd", startEtcd}}
	results := map[[2]int][]result{}
	for round := 0; round < *rounds; round++ {
		for turn := range servers {
			s := (turn + round) % len(servers)
			dir, err := os.MkdirTemp(*parent, "kvnode-bench-")
			must(err)
			cluster := &cluster{dir: dir}
			store := servers[s].start(cluster)
			load(store)
			for w, workload := range workloads {
				r := measure(store, workload.writes)
				log.Printf("%s, %s: %.0f a second", servers[s].name, workload.name, r.rate)
				results[[2]int{s, w}] = append(results[[2]int{s, w}], r)
			}
			store.close()
			cluster.destroy()
		}
	}
	fmt.Println("| | kvnode, a second | etcd, a second | kvnode ÷ etcd | kvnode, p50 and p99 ms | etcd, p50 and p99 ms |")
	fmt.Println("| --- | --: | --: | --: | --: | --: |")
	for w, workload := range workloads {
		ours, theirs := middle(results[[2]int{0, w}]), middle(results[[2]int{1, w}])
		fmt.Printf("| %s | %.0f | %.0f | **%.2f** | %.1f, %.1f | %.1f, %.1f |\n", workload.name,
			ours.rate, theirs.rate, ours.rate/theirs.rate, ours.median, ours.p99, theirs.median, theirs.p99)
	}
}

// middle is the run with the median rate.
func middle(results []result) result {
	sort.Slice(results, func(a, b int) bool { return results[a].rate < results[b].rate })
	return results[len(results)/2]
}

func keyOf(n int) string { return fmt.Sprintf("key%013d", n) }

// A value is its key, and then bytes that do not compress.
func write(s store, key string, random *rand.Rand) {
	value := make([]byte, *valueSize)
	random.Read(value[copy(value, key):])
	must(s.put(key, value))
}

func read(s store, key string) {
	value, err := s.get(key)
	must(err)
	if len(value) != *valueSize || !bytes.HasPrefix(value, []byte(key)) {
		log.Fatalf("%s has the wrong value %q", key, value)
	}
}

func eachClient(work func(client int, random *rand.Rand)) {
	var running sync.WaitGroup
	for client := 0; client < *clients; client++ {
		running.Add(1)
		go func(client int) {
			defer running.Done()
			work(client, rand.New(rand.NewSource(rand.Int63())))
		}(client)
	}
	running.Wait()
}

func load(s store) {
	eachClient(func(client int, random *rand.Rand) {
		for n := client; n < *keys; n += *clients {
			write(s, keyOf(n), random)
		}
	})
}

func measure(s store, writes float64) result {
	var mutex sync.Mutex
	var all []float64
	start := time.Now()
	eachClient(func(_ int, random *rand.Rand) {
		var latencies []float64
		for began := time.Now(); began.Sub(start) < *duration; began = time.Now() {
			if key := keyOf(random.Intn(*keys)); random.Float64() < writes {
				write(s, key, random)
			} else {
				read(s, key)
			}
			latencies = append(latencies, time.Since(began).Seconds()*1000)
		}
		mutex.Lock()
		defer mutex.Unlock()
		all = append(all, latencies...)
	})
	rate := float64(len(all)) / time.Since(start).Seconds()
	sort.Float64s(all)
	return result{rate, all[len(all)/2], all[len(all)*99/100]}
}

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
