package main

import (
	"fmt"

	"github.com/anishathalye/porcupine"
)

// The model is a pair of keys, so that a range read must be atomic too. "" is an absent value.
type pair [2]string

type kind string

const (
	get  kind = "get"
	scan kind = "scan"
	put  kind = "put"
	swap kind = "swap"
)

type input struct {
	kind            kind
	key             int
	expected, value string
}

type output struct {
	status int
	seen   pair
}

var model = porcupine.Model{
	Init: func() any { return pair{} },
	Step: func(state, given, returned any) (bool, any) {
		values, in, out := state.(pair), given.(input), returned.(output)
		switch in.kind {
		case get:
			return out.seen[in.key] == values[in.key], values
		case scan:
			return out.seen == values, values
		}
		holds := in.kind == put || values[in.key] == in.expected
		if holds {
			values[in.key] = in.value
		}
		return out.status == unknown || holds == (out.status == 204), values
	},
	DescribeOperation: func(in, out any) string { return fmt.Sprint(in, out) },
}

type sender func(method, path, body string) (status int, reply string)

// perform sends the request for an input. A request that failed and did nothing is not recorded.
func (in input) perform(group int, send sender) (out output, recorded bool) {
	prefix := fmt.Sprintf("pair/%d/", group)
	path, method := fmt.Sprint("/kv/", prefix, in.key), "PUT"
	switch {
	case in.kind == get:
		var body string
		if out.status, body = send("GET", path, ""); out.status == 200 {
			out.seen[in.key] = body
		}
		return out, out.status == 200 || out.status == 404
	case in.kind == scan:
		var body string
		if out.status, body = send("GET", "/kv?prefix="+prefix, ""); out.status == 200 {
			for _, row := range parsePage(body).Rows {
				out.seen[row.Key[len(prefix)]-'0'] = row.Value
			}
		}
		return out, out.status == 200
	case in.kind == swap && in.expected == "":
		path += "?if-absent"
	case in.kind == swap:
		path += "?if=" + in.expected
	}
	if in.value == "" {
		method = "DELETE"
	}
	out.status, _ = send(method, path, in.value)
	return out, out.status != 503
}
