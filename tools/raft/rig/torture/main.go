// Torture puts three kvnodes through rounds of faults while clients use them. It fails if an
// acknowledged write is lost, a history is not linearizable, the copies differ, a node ends by
// itself or the cluster does not recover.
package main

import (
	"flag"
	"fmt"
	"log"
	"math/rand"
	"os"
	"time"
)

func main() {
	program := flag.String("kvnode", "kvnode", "the server to test")
	rounds := flag.Int("rounds", 200, "how many faults")
	seed := flag.Int64("seed", time.Now().UnixNano(), "chooses the faults, but not their timing")
	flag.Parse()

	dir, err := os.MkdirTemp("", "kvnode-torture-")
	must(err)
	log.SetFlags(log.Ltime | log.Lmicroseconds)
	log.Printf("seed %d; a failure leaves the nodes' data and logs in %s", *seed, dir)

	cluster := newCluster(*program, dir)
	history, ledger := newHistory(), new(ledger)
	stop := runClients(cluster, history, ledger)
	random := rand.New(rand.NewSource(*seed))
	var order []int
	for round := 1; round <= *rounds; round++ {
		// Every fault comes once before any comes again.
		if len(order) == 0 {
			order = random.Perm(len(faults))
		}
		fault := faults[order[0]]
		order = order[1:]
		log.Printf("round %d: %s", round, fault.name)
		fault.strike(cluster, random)
		cluster.awaitHealth()
	}
	stop()

	history.readAll(cluster)
	ledger.check(cluster)
	history.check(dir)
	history.checkThatAStaleReadIsFound(cluster)
	snapshots := cluster.stop()
	if snapshots == 0 && *rounds >= len(faults) {
		log.Fatal("no snapshot was sent")
	}
	fmt.Printf("%d rounds passed, with %d snapshots received\n", *rounds, snapshots)
	must(os.RemoveAll(dir))
}

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
