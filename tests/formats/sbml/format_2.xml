<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model id="SIR" name="SIR">
    <annotation>
      <jaxepi:model xmlns:jaxepi="urn:jaxepi:sbml">{
"format": 2,
"name": "SIR",
"infected": ["I"],
"flows": {"infection": {"name": "infection"}, "recovery": {"name": "recovery"}},
"schedules": {"beta": {"schedule": "steps", "times": ["beta_times_0", "beta_times_1"], "values": ["beta_values_0", "beta_values_1", "beta_values_2"], "period": "beta_period"}}
}</jaxepi:model>
    </annotation>
    <listOfCompartments>
      <compartment id="population" spatialDimensions="3" size="1" constant="true" />
    </listOfCompartments>
    <listOfSpecies>
      <species id="S" name="S" compartment="population" initialAmount="9" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false" />
      <species id="I" name="I" compartment="population" initialAmount="1" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false" />
      <species id="R" name="R" compartment="population" initialAmount="0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false" />
    </listOfSpecies>
    <listOfParameters>
      <parameter id="beta_times_0" name="beta_times_0" value="100" constant="true" />
      <parameter id="beta_times_1" name="beta_times_1" value="101" constant="true" />
      <parameter id="beta_values_0" name="beta_values_0" value="0" constant="true" />
      <parameter id="beta_values_1" name="beta_values_1" value="0.1" constant="true" />
      <parameter id="beta_values_2" name="beta_values_2" value="0" constant="true" />
      <parameter id="beta_period" name="beta_period" value="365" constant="true" />
      <parameter id="beta" name="beta" constant="false" />
      <parameter id="gamma" name="gamma" value="0.5592" constant="true" />
      <parameter id="N" name="N" constant="false" />
    </listOfParameters>
    <listOfRules>
      <assignmentRule variable="beta">
        <math xmlns="http://www.w3.org/1998/Math/MathML">
          <piecewise>
            <piece>
              <ci>beta_values_0</ci>
              <apply>
                <lt />
                <apply>
                  <minus />
                  <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
                  <apply>
                    <times />
                    <ci>beta_period</ci>
                    <apply>
                      <floor />
                      <apply>
                        <divide />
                        <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
                        <ci>beta_period</ci>
                      </apply>
                    </apply>
                  </apply>
                </apply>
                <ci>beta_times_0</ci>
              </apply>
            </piece>
            <otherwise>
              <piecewise>
                <piece>
                  <ci>beta_values_1</ci>
                  <apply>
                    <lt />
                    <apply>
                      <minus />
                      <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
                      <apply>
                        <times />
                        <ci>beta_period</ci>
                        <apply>
                          <floor />
                          <apply>
                            <divide />
                            <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
                            <ci>beta_period</ci>
                          </apply>
                        </apply>
                      </apply>
                    </apply>
                    <ci>beta_times_1</ci>
                  </apply>
                </piece>
                <otherwise>
                  <ci>beta_values_2</ci>
                </otherwise>
              </piecewise>
            </otherwise>
          </piecewise>
        </math>
      </assignmentRule>
      <assignmentRule variable="N">
        <math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply>
            <plus />
            <ci>S</ci>
            <ci>I</ci>
            <ci>R</ci>
          </apply>
        </math>
      </assignmentRule>
    </listOfRules>
    <listOfReactions>
      <reaction id="infection" name="infection" reversible="false">
        <listOfReactants>
          <speciesReference species="S" stoichiometry="1" constant="true" />
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="I" stoichiometry="1" constant="true" />
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <divide />
              <apply>
                <times />
                <ci>beta</ci>
                <ci>S</ci>
                <ci>I</ci>
              </apply>
              <ci>N</ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="recovery" name="recovery" reversible="false">
        <listOfReactants>
          <speciesReference species="I" stoichiometry="1" constant="true" />
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="R" stoichiometry="1" constant="true" />
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times />
              <ci>gamma</ci>
              <ci>I</ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
