package cluster

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"slices"
	"sync"
)

// A service stands in for the cluster network. The API server's egress selector
// sends it every connection to a Service, and it passes each to a ready replica,
// so the manifests work unchanged.
type service struct {
	listener net.Listener

	mutex     sync.Mutex
	endpoints []string
}

func listenAsService(socket string) (*service, error) {
	listener, err := net.Listen("unix", socket)
	if err != nil {
		return nil, err
	}
	s := &service{listener: listener}
	go func() {
		for {
			connection, err := listener.Accept()
			if err != nil {
				return
			}
			go s.forward(connection)
		}
	}()
	return s, nil
}

func (s *service) egressConfiguration() string {
	return `apiVersion: apiserver.k8s.io/v1beta1
kind: EgressSelectorConfiguration
egressSelections:
  - name: cluster
    connection:
      proxyProtocol: HTTPConnect
      transport: {uds: {udsName: "` + s.listener.Addr().String() + `"}}
`
}

func (s *service) add(endpoint string) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	s.endpoints = append(s.endpoints, endpoint)
}

func (s *service) remove(endpoint string) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	s.endpoints = slices.DeleteFunc(s.endpoints, func(e string) bool { return e == endpoint })
}

// next takes the endpoints in turn.
func (s *service) next() (string, bool) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if len(s.endpoints) == 0 {
		return "", false
	}
	endpoint := s.endpoints[0]
	s.endpoints = append(s.endpoints[1:], endpoint)
	return endpoint, true
}

func (s *service) forward(client net.Conn) {
	defer func() { _ = client.Close() }()
	reader := bufio.NewReader(client)
	if _, err := http.ReadRequest(reader); err != nil {
		return
	}
	endpoint, ok := s.next()
	if !ok {
		_, _ = io.WriteString(client, "HTTP/1.1 503 No Endpoints\r\n\r\n")
		return
	}
	replica, err := net.Dial("tcp", endpoint)
	if err != nil {
		return
	}
	_, _ = io.WriteString(client, "HTTP/1.1 200 OK\r\n\r\n")
	go func() {
		_, _ = io.Copy(replica, reader)
		_ = replica.Close()
	}()
	_, _ = io.Copy(client, replica)
}
