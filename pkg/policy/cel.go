package policy

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync"

	"github.com/google/cel-go/cel"
	"github.com/google/cel-go/common/ast"
	"github.com/google/cel-go/common/operators"
	"github.com/google/cel-go/common/types"
	"github.com/google/cel-go/common/types/ref"
	"github.com/google/cel-go/common/types/traits"
	"github.com/google/cel-go/ext"
	"github.com/google/cel-go/interpreter"

	"github.com/mtss-oci/mtss-oci/internal/text"
	"github.com/mtss-oci/mtss-oci/pkg/layers"
)

// costLimit is what a policy's validations may spend together on one image, in
// CEL's units. Kubernetes gives one expression the same.
const costLimit = 1_000_000

// change is an element of the variable "changes".
type change struct {
	Block       string `cel:"block"`
	Kind        string `cel:"kind"`
	Name        string `cel:"name"`
	Operation   string `cel:"operation"`
	Value       string `cel:"value"`
	Suspected   bool   `cel:"suspected"`
	Symlink     bool   `cel:"symlink"`
	Executable  bool   `cel:"executable"`
	Privileged  bool   `cel:"privileged"`
	Directory   bool   `cel:"directory"`
	PlainParent bool   `cel:"plainParent"`
}

var environment = sync.OnceValues(func() (*cel.Env, error) {
	return cel.NewEnv(
		ext.NativeTypes(reflect.TypeFor[change](), ext.ParseStructTags(true)),
		cel.Variable("changes", cel.ListType(cel.ObjectType("policy.change"))),
		cel.ASTValidators(cel.ValidateRegexLiterals(), cel.ValidateHomogeneousAggregateLiterals()),
	)
})

type validation struct {
	program cel.Program
	// subject names the expression in messages, and failure is shown when it is false.
	subject, failure string
}

func (c *checker) validations(specs []Validation) []validation {
	if !c.count("spec.validations", len(specs), 0, 32) {
		return nil
	}
	validations := make([]validation, len(specs))
	for i, spec := range specs {
		path, v := item("spec.validations", i), &validations[i]
		c.length(path+".message", spec.Message, 512)
		c.required(path+".expression", spec.Expression)
		if spec.Expression != "" && c.length(path+".expression", spec.Expression, 4096) {
			var err error
			v.program, err = compileExpression(spec.Expression)
			c.ok(path+".expression", err)
		}
		v.subject = "the validation " + quote(spec.Expression)
		if v.failure = text.Escape(strings.TrimSpace(spec.Message)); v.failure == "" {
			v.failure = v.subject + " is false"
		}
	}
	return validations
}

func compileExpression(expression string) (cel.Program, error) {
	env, err := environment()
	if err != nil {
		return nil, err
	}
	checked, issues := env.Compile(expression)
	if issues.Err() != nil {
		first := issues.Errors()[0]
		return nil, fmt.Errorf("%s (line %d, column %d of the expression)", text.Clip(first.Message, 300), first.Location.Line(), first.Location.Column()+1)
	}
	if !checked.OutputType().IsExactType(cel.BoolType) {
		return nil, fmt.Errorf("it gives %s; it must give true or false", checked.OutputType())
	}
	if !isFlat(checked.NativeRep()) {
		return nil, errors.New("it uses dyn or computes a list or map that holds lists or maps, whose cost cannot be bounded; use all, exists or filter")
	}
	return env.Program(checked, cel.CostLimit(costLimit), cel.CostTracking(concatenationCost{}), cel.EvalOptions(cel.OptOptimize))
}

// isFlat reports whether every nested list or map is a constant. CEL charges
// for a comparison afterwards and by the outer length alone, so a computed
// nest could double at each step and then take for ever to compare.
func isFlat(tree *ast.AST) bool {
	isContainer := func(t *types.Type) bool { return t.Kind() == types.ListKind || t.Kind() == types.MapKind }
	flat := true
	ast.PreOrderVisit(tree.Expr(), ast.NewExprVisitor(func(e ast.Expr) {
		t := tree.GetType(e.ID())
		isNested := isContainer(t) && slices.ContainsFunc(t.Parameters(), isContainer)
		if t.Kind() == types.DynKind || isNested && !isConstant(e) {
			flat = false
		}
	}))
	return flat
}

func isConstant(e ast.Expr) bool {
	constant := true
	ast.PreOrderVisit(e, ast.NewExprVisitor(func(part ast.Expr) {
		kind := part.Kind()
		constant = constant && (kind == ast.LiteralKind || kind == ast.ListKind || kind == ast.MapKind)
	}))
	return constant
}

// concatenationCost charges for what a list grows by. CEL charges 1, which
// would let a list double for nothing.
type concatenationCost struct{}

func (concatenationCost) CallCost(function, _ string, args []ref.Val, _ ref.Val) *uint64 {
	if function != operators.Add || len(args) != 2 {
		return nil
	}
	list, isList := args[1].(traits.Lister)
	if !isList {
		return nil
	}
	size, _ := list.Size().(types.Int)
	return new(uint64(size) + 1)
}

// validate returns why the validations deny the changes, or "".
func (p *Policy) validate(changes []layers.Change) string {
	if len(p.validations) == 0 {
		return ""
	}
	list := make([]change, len(changes))
	for i, c := range changes {
		block := splitBlock(c.Block)
		list[i] = change{
			Block: c.Block, Kind: block.kind, Name: block.name, Operation: string(c.Operation), Value: c.Value,
			Suspected: c.Suspected, Symlink: c.Symlink, Executable: c.Executable, Privileged: c.Privileged,
			Directory: c.Directory, PlainParent: c.PlainParent,
		}
	}
	variables := map[string]any{"changes": list}
	var spent uint64
	for _, v := range p.validations {
		result, details, err := v.program.Eval(variables)
		if cost := details.ActualCost(); cost != nil {
			spent += *cost
		}
		var cancelled interpreter.EvalCancelledError
		switch {
		case spent > costLimit || errors.As(err, &cancelled):
			return fmt.Sprintf("%s ran past the cost limit of %d", v.subject, costLimit)
		case err != nil:
			return fmt.Sprintf("%s failed: %s", v.subject, text.Clip(err.Error(), 200))
		case result != types.True:
			return v.failure
		}
	}
	return ""
}
