package credentials

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	azpolicy "github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"github.com/Azure/azure-sdk-for-go/sdk/azidentity"
	"github.com/aws/aws-sdk-go-v2/aws"
	awsconfig "github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/ecr"
	"github.com/google/go-containerregistry/pkg/authn"
	"golang.org/x/oauth2"
	"golang.org/x/oauth2/google"
)

var (
	ecrHosts   = regexp.MustCompile(`^\d{12}\.dkr[.-]ecr(-fips)?\.([a-z]{2}(?:-[a-z]+)+-\d+)\.(?:amazonaws\.com(?:\.cn)?|on\.aws)$`)
	gcpHosts   = regexp.MustCompile(`^(?:(?:[a-z0-9-]+\.)?gcr\.io|[a-z0-9-]+-docker\.pkg\.dev)$`)
	azureHosts = regexp.MustCompile(`^[a-z0-9-]+\.azurecr\.(?:io|cn|us)$`)
)

func ecrLogin(ctx context.Context, _ *http.Client, host string) (authn.AuthConfig, time.Time, error) {
	parts := ecrHosts.FindStringSubmatch(host)
	options := []func(*awsconfig.LoadOptions) error{awsconfig.WithRegion(parts[2])}
	if parts[1] != "" {
		options = append(options, awsconfig.WithUseFIPSEndpoint(aws.FIPSEndpointStateEnabled))
	}
	config, err := awsconfig.LoadDefaultConfig(ctx, options...)
	if err != nil {
		return authn.AuthConfig{}, time.Time{}, err
	}
	answer, err := ecr.NewFromConfig(config).GetAuthorizationToken(ctx, &ecr.GetAuthorizationTokenInput{})
	if err != nil {
		return authn.AuthConfig{}, time.Time{}, err
	}
	for _, data := range answer.AuthorizationData {
		token, err := base64.StdEncoding.DecodeString(aws.ToString(data.AuthorizationToken))
		if user, password, ok := strings.Cut(string(token), ":"); ok && err == nil {
			return authn.AuthConfig{Username: user, Password: password}, aws.ToTime(data.ExpiresAt), nil
		}
	}
	return authn.AuthConfig{}, time.Time{}, errors.New("ECR returned no usable token")
}

func gcpLogin(ctx context.Context, client *http.Client, _ string) (authn.AuthConfig, time.Time, error) {
	source, err := google.DefaultTokenSource(context.WithValue(ctx, oauth2.HTTPClient, client), "https://www.googleapis.com/auth/cloud-platform")
	if err != nil {
		return authn.AuthConfig{}, time.Time{}, err
	}
	token, err := source.Token()
	if err != nil {
		return authn.AuthConfig{}, time.Time{}, err
	}
	return authn.AuthConfig{Username: "oauth2accesstoken", Password: token.AccessToken}, token.Expiry, nil
}

func azureLogin(ctx context.Context, client *http.Client, host string) (authn.AuthConfig, time.Time, error) {
	identity, err := azidentity.NewDefaultAzureCredential(&azidentity.DefaultAzureCredentialOptions{
		ClientOptions: azcore.ClientOptions{Transport: client},
	})
	if err != nil {
		return authn.AuthConfig{}, time.Time{}, err
	}
	// A token for registries only, not for the whole of Azure Resource Manager.
	token, err := identity.GetToken(ctx, azpolicy.TokenRequestOptions{Scopes: []string{"https://containerregistry.azure.net/.default"}})
	if err != nil {
		return authn.AuthConfig{}, time.Time{}, err
	}
	refreshToken, err := azureExchange(ctx, client, host, token.Token)
	if err != nil {
		return authn.AuthConfig{}, time.Time{}, err
	}
	// ACR takes its refresh tokens, which last three hours, as this user's password.
	return authn.AuthConfig{Username: "00000000-0000-0000-0000-000000000000", Password: refreshToken}, time.Now().Add(time.Hour), nil
}

func azureExchange(ctx context.Context, client *http.Client, host, accessToken string) (string, error) {
	form := url.Values{"grant_type": {"access_token"}, "service": {host}, "access_token": {accessToken}}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, "https://"+host+"/oauth2/exchange", strings.NewReader(form.Encode()))
	if err != nil {
		return "", err
	}
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	// A redirect would carry the token to another host.
	direct := *client
	direct.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	response, err := direct.Do(request)
	if err != nil {
		return "", err
	}
	defer func() { _ = response.Body.Close() }()
	var answer struct {
		RefreshToken string `json:"refresh_token"`
	}
	if err := json.NewDecoder(io.LimitReader(response.Body, 1<<20)).Decode(&answer); err != nil || answer.RefreshToken == "" {
		return "", fmt.Errorf("%s gave no token for the Azure identity: %s", host, response.Status)
	}
	return answer.RefreshToken, nil
}
