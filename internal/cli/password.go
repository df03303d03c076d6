package cli

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"

	"golang.org/x/term"
)

// password returns a function that finds the key's password when one is needed.
// A new password is asked for twice.
func (a *app) password(ctx context.Context, isNew bool) func() ([]byte, error) {
	return func() ([]byte, error) {
		for _, name := range []string{"MTSS_PASSWORD", "COSIGN_PASSWORD"} {
			if value, set := os.LookupEnv(name); set {
				return []byte(value), nil
			}
		}
		fd, ok := terminal(a.stdin)
		if !ok {
			return nil, errors.New("there is no terminal to ask for the key's password; set MTSS_PASSWORD, which may be empty")
		}
		password, err := a.prompt(ctx, fd, "Password for the private key: ")
		if err != nil || !isNew {
			return password, err
		}
		again, err := a.prompt(ctx, fd, "The same password again: ")
		if err == nil && !bytes.Equal(password, again) {
			err = errors.New("the two passwords differ; nothing was written")
		}
		return password, err
	}
}

func (a *app) prompt(ctx context.Context, fd int, question string) ([]byte, error) {
	state, err := term.GetState(fd)
	if err != nil {
		return nil, err
	}
	_, _ = io.WriteString(a.stderr, question)
	defer a.tell("")
	var answer []byte
	answered := make(chan error, 1)
	go func() {
		var err error
		answer, err = term.ReadPassword(fd)
		answered <- err
	}()
	select {
	case err := <-answered:
		return answer, err
	case <-ctx.Done():
		// Without this, Ctrl-C would leave the terminal with its echo off.
		return nil, errors.Join(errors.New("interrupted"), term.Restore(fd, state))
	}
}
